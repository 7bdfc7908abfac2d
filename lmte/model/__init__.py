"""From free parameters to probabilities, and the latent process that they drive."""
