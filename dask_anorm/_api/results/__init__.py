"""What fits and posteriors share."""
