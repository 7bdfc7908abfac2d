"""All that each kind of data means, in a module for each behind the protocol in `kind`."""
