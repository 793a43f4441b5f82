"""Large gaps: a block Cholesky factor of A, with the holes in the order of one *leading* mode.

A is P x K at the holes, for the leading mode's precision P and the other coupled modes' K. If P is
banded, A is block tridiagonal and everything is exact. Otherwise a banded stand-in for P gives a
matrix M near A. Its factor preconditions conjugate gradients, and probes estimate only how the
terms of A differ from the exact ones of M.
"""
