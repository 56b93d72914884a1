"""Which table is what, and which column is which field. It is data, and can be saved."""
