"""Maximising a likelihood or a posterior density. Start at optimise.py."""
