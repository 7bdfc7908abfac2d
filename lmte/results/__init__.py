"""What users hold, and the functions that make it. Their methods call downward."""
