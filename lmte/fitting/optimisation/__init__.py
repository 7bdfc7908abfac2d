"""The objective is minimised by BFGS from several starting points."""
