"""A model is fitted here, and its estimates come back as a plain record."""
