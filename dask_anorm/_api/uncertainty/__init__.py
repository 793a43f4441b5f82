"""Groups of replicates, standard errors with their labels, and doubts of the assumptions."""
