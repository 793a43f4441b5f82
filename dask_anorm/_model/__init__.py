"""Covariance structures, means and priors. Knows one mode's algebra, and no data."""
