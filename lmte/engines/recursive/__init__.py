"""The recursive engine computes the likelihood with no enumeration, in time linear in the counts."""
