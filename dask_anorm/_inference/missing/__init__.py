"""Missing cells: their conditional distribution, and the likelihood of the other cells.

With Q the precision, the holes m given the observed cells o have mean -Q_mm^-1 Q_mo r_o and
covariance Q_mm^-1. Call an axis *coupled* if it is correlated and the mask varies along it, and
call the cells at one position of all the other axes a *fibre*. Those other axes cancel from the
mean, so each fibre is solved alone, with A = (the coupled axes' precision)_mm.
"""
