"""Compute what follows from fits: model selection, derived quantities, checks, posteriors and simulations."""
