"""One file for each covariance structure. Start at covariance.py."""
