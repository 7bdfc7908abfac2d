"""The likelihood with no enumeration, in time linear in the number of counts."""
