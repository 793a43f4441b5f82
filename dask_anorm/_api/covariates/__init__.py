"""Covariates as users give them: arrays or a formula, and their values at any labels."""
