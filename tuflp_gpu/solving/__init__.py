"""``solve``: its settings and state, the search, the bounds and clusters."""
