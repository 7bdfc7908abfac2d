"""Expected summary counts and their covariances serve the test of fit and the test of identifiability."""
