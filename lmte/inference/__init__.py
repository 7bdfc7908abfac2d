"""What takes many fits: comparison, intervals, tests and simulation studies."""
