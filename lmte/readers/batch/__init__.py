"""Read counts of batch-marked animals: field sheets, matrices, m-arrays and Schnabel tables."""
