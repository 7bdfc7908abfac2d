"""A log-likelihood and its gradient, for any chain."""
