"""The real parameters are built here, from free parameters or from values that a user gives."""
