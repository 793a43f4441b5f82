"""Public functions and results. Knows labels, and no chunks."""
