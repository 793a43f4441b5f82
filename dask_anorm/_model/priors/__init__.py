"""Priors on covariances, each with its density and its conditional draw."""
