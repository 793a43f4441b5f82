"""Data beside what a fitted model would produce; start at discrepancies.py."""
