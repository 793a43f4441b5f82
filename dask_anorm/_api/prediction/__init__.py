"""A fit carried over to labels that it did not have."""
