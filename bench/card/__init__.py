"""Checks and measures a GPU in one command. It needs no network and no reference cases."""
