"""The Gibbs sampler of Sections 3.2 and 4 of Hoff (2011). Start at sweep.py."""
