"""These kernels enumerate latent histories, and multiply by the link matrix."""
