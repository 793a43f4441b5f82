"""A mean with covariates, K b + Z beta, and the restricted likelihood.

K = the Kronecker product of the X_k may have a column for every cell of a replicate, so it is
*absorbed*: projected out of the data and of Z's few columns. Where that has no closed form, or its
coefficients are wanted among the effects, it is *folded* into Z instead.

With V the covariance of the observed cells and X = [K, Z], the restricted log-likelihood is the
profile likelihood of n - p cells less half of log det X'V^-1 X. So its gradient is that of the
likelihood with the rows of X (X'V^-1 X)^(-1/2) added to the data.
"""
