"""`fit`, `fit_factor` and `plan`, and their results."""
