"""From the cells of a long table to an array."""
