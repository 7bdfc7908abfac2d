"""The figures are drawn here. matplotlib is imported only when one is."""
