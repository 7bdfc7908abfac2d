"""Each kind of data has an observation model here, behind the interface in `base`."""
