"""Simulators draw animals' lives from a chain, one by one or as numbers in each state."""
