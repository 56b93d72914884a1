"""Lower bounds: a Lagrangian one with every answer, and an exact model on request."""
