"""Counts by state and by stratum, and the stages in which a study with states is read."""
