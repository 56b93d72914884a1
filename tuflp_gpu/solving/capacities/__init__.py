"""Keeps to capacities: rents make the problem an uncapacitated one, and HiGHS finds the flows."""
