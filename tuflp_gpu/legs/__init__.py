"""The three shapes of the first leg: a matrix, sparse lanes, and distances between points."""
