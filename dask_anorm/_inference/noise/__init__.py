"""The model with independent noise on top: V = K + ratio x I, in units of the scale."""
