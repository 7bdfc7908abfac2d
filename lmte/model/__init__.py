"""A model leads from free parameters to real ones, and from those to a hidden Markov model."""
