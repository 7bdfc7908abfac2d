"""The kernels here enumerate latent histories, and multiply by the link matrix."""
