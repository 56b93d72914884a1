"""Keeps to capacities. `stages.py` lists the steps, as docs/capacities.md does."""
