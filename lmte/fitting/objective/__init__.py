"""The objective is a model's penalised negative log-likelihood on its data."""
