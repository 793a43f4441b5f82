"""How far estimates and test statistics vary: among groups of replicates, or by the model."""
