"""A fit's results are kept as plain records: tables, the test of fit and warnings."""
