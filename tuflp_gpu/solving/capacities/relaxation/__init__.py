"""Lagrangian relaxations of the capacitated model, for a bound, for rents and for likely sites."""
