"""The sparse engine enumerates the latent histories into pi and A, and finds the saddlepoint from those."""
