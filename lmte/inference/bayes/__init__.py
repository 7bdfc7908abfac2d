"""Posteriors are sampled by NUTS, with the penalty as the default prior."""
