"""The exact engine computes the likelihood of batches from the numbers of their animals in each state."""
