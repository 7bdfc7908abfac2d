"""Hold the input as a table of text, parse its cells, and give its columns their roles."""
