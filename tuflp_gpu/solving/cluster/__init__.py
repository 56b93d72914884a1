"""Spreads the walkers over a dask.distributed cluster. Needs the ``cluster`` extra."""
