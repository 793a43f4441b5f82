"""What every maximum likelihood fit is made of, its result, and `fit_factor`."""
