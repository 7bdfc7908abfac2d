"""Read data on individually marked animals: capture records, capture histories and MARK files."""
