"""The log-likelihood and its gradient for given probabilities."""
