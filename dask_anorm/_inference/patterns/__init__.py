"""Patterns with random amplitudes: a replicate has the covariance E'CE + s K.

K is the Kronecker product, and the rows of E are a fixed basis. C, s and the mean are profiled
out. By Fisher's identity the slope in K is that of the expected scatter of the residuals less
their patterns. Holes are completed under K, in the basis as in the data, which turns products
under K^-1 into those of the observed cells.
"""
