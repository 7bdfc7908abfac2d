"""Optimise, and return a plain record of the estimate."""
