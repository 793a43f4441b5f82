"""Comparing fits, and testing separability."""
