"""Several arrays in one pass, as columns along one more axis, which is the last."""
