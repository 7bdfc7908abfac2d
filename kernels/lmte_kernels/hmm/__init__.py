"""These kernels run forward and backward passes of hidden Markov models."""
