"""The exact likelihood of batches, from the numbers of their animals in each state."""
