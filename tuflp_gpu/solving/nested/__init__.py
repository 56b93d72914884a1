"""Nested level-2 moves, for instances in which level 2 decides which level-1 sites are of any use.

Priced with level 1 held fixed, such a move looks far worse than it is. So moves are ranked on a
relaxation, and the search re-optimises level 1 for the best few before it judges them.
"""
