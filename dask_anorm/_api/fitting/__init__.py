"""`fit` and `plan`, and one file for each variant of the model that they take."""
