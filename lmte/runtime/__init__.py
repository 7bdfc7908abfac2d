"""Threads, progress and safe file writing, which any layer may use."""
