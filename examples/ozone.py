"""Krige a day of ozone from 153 stations onto a map, and test that on stations that are held out.

python examples/ozone.py
"""

import numpy as np
import xarray as xr

import dask_anorm as an

ozone = an.datasets.ozone()
space = an.Matern(coords=("lon", "lat"), metric="sphere", nugget=True)
model = {"replicates": "time", "mean": "constant", "cov": {"station": space, "time": "ar1"}}

fit = an.fit(ozone, **model)
print(fit.summary(), fit.check(ozone), sep="\n\n", end="\n\n")

grid = xr.Dataset(coords={"lat": np.linspace(36.5, 44.8, 50), "lon": np.linspace(-94, -82.5, 60)})
day = fit.predict(ozone, at={"station": grid}).sel(time="1987-06-18")
an.plot.map(day, points=ozone.sel(time="1987-06-18")).savefig("ozone.png", dpi=100)
an.plot.correlogram(fit, ozone).savefig("ozone-correlogram.png", dpi=90)

held_out = ozone.isel(station=slice(None, None, 5))
others = ozone.drop_sel(station=held_out["station"])
predicted = an.fit(others, **model).predict(
    others, at={"station": held_out["station"].coords.to_dataset()}
)
for name, guess in {"kriging": predicted["mean"], "the day's mean": others.mean("station")}.items():
    print(f"Held out, by {name}: RMSE {float(((held_out - guess) ** 2).mean()) ** 0.5:.1f} ppb")
covered = (abs(held_out - predicted["mean"]) < 1.96 * predicted["std"]).sum() / held_out.count()
print(f"95% intervals cover {float(covered):.1%}")
