"""Fits are saved as JSON, and tables as CSV."""
