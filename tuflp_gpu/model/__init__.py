"""Costs, solutions, the constraints on sites, and the generator."""
