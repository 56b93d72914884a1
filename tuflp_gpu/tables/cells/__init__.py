"""What cells and headers hold: numbers, units, ids, coordinates, and yes and no."""
