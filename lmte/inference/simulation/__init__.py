"""The parametric bootstrap and simulation studies refit simulated data."""
