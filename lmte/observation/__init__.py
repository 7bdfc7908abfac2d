"""An observation model gives the likelihood, the expected counts and the simulation of a kind of data."""
