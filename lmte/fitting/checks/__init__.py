"""These checks warn where a model that has converged can still mislead."""
