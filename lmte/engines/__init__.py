"""The engines compute a log-likelihood and its derivatives, for any chain."""
