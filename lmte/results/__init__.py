"""Users hold these results, whose methods call the lower layers."""
