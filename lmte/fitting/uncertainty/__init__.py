"""Standard errors, intervals and identifiability are worked out here."""
