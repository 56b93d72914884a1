"""Totals of solutions and of their neighbours, on any backend."""
