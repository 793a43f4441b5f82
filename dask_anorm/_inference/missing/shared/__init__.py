"""What the solvers share: their interface, the mask, dense factors and conjugate gradients."""
