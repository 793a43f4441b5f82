"""The normal distribution of cells at new labels, given those that were observed."""
