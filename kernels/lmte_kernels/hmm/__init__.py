"""The kernels here run forward and backward passes of hidden Markov models."""
