"""Fit 50 winters of Pacific temperatures, see what the model misses, and mend it with patterns.

python examples/ocean.py
"""

import warnings

import dask_anorm as an

# `fit` itself warns of what the first check is about to show.
warnings.filterwarnings("ignore", "The fitted model gives a cell", an.AnormWarning)

sst = an.datasets.sst()  # land is NaN

separable = an.fit(sst, replicates="time")
print(separable.check(sst), end="\n\n")

patterned = an.fit(sst, replicates="time", patterns=5)
print(patterned.check(sst), end="\n\n")

nino = (215, 0)  # a longitude and a latitude in the Niño 3.4 region
an.plot.correlation_map(separable, sst, at=nino).savefig("ocean-separable.png", dpi=90)
an.plot.correlation_map(patterned, sst, at=nino).savefig("ocean-patterns.png", dpi=90)
