"""Optimise, and return an immutable result."""
