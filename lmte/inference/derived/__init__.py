"""Profiles, predictions and other derived quantities are computed from a fit."""
