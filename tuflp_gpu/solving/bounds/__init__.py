"""Lower bounds: a Lagrangian one with every answer, and an exact model on request.

``branch_and_bound.py`` raises the bound, ``pacing.py`` shares a run's work between that and the
search, and ``exact.py`` finishes a proof. See docs/bounds.md.
"""
