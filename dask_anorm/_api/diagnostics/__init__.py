"""Whether a fit reproduces its data: the check, its advice, and the warning of `fit`."""
