"""Formulas are checked against a small grammar, and turned into design matrices."""
