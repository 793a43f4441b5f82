"""The arguments `replicates`, `cov`, `mean` and `prior`, as one model of labelled data."""
