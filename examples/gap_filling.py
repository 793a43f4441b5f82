"""Hide a tenth of a month of temperatures, fit the rest, and see how well the gaps are filled.

python examples/gap_filling.py
"""

import numpy as np
import xarray as xr

import dask_anorm as an

SHARE, SIDE = 0.1, 8  # a block is SIDE x SIDE grid points, or 2 x 2 degrees


def at_random(y, rng):
    return y.copy(data=rng.random(y.shape) < SHARE)


def in_blocks(y, rng):
    """Squares of the map, each lost for a whole day."""
    hidden = xr.zeros_like(y, bool)
    while hidden.mean() < SHARE:
        corner = {dim: rng.integers(y.sizes[dim] - SIDE + 1) for dim in ("latitude", "longitude")}
        square = {dim: slice(start, start + SIDE) for dim, start in corner.items()}
        hidden[{"day": rng.integers(y.sizes["day"]), **square}] = True
    return hidden


def predictions(seen):
    """Each method's name, its prediction, and its standard deviation if it has one."""
    # The estimates' own sampling error is far above this tolerance.
    fit = an.fit(seen, replicates="day", tol=1e-3)
    print(repr(fit).splitlines()[0], f"with the solver {fit.solver}")
    filled = fit.impute(seen)
    yield "array normal", filled["mean"], filled["std"]

    climate = seen.mean("day")
    yield "mean field", climate, seen.std("day", ddof=1) * np.sqrt(1 + 1 / seen.count("day"))

    # Where a gap reaches the edge there is nothing to interpolate to, so the mean field serves.
    hourly = seen.drop_vars(["day", "hour"]).stack(time=["day", "hour"], create_index=False)
    bridged = hourly.interpolate_na("time", use_coordinate=False).transpose("time", ...)
    in_time = seen.copy(data=bridged.values.reshape(seen.shape))
    yield "linear in time", in_time.fillna(climate), None
    yield "linear in longitude", seen.interpolate_na("longitude").fillna(climate), None


def main():
    y = an.datasets.era5()
    for hide in (at_random, in_blocks):
        hidden = hide(y, np.random.default_rng(0))
        print(f"\n{float(hidden.mean()):.1%} hidden {hide.__name__.replace('_', ' ')}")
        filled = {}
        for name, mean, std in predictions(y.where(~hidden)):
            filled[name] = mean
            errors = abs(y - mean).where(hidden)
            line = f"  {name:<20} RMSE {float(np.sqrt((errors**2).mean())):.3f} K"
            line += f"  median error {float(errors.median()):.3f} K"
            if std is not None:
                covered = (errors <= 1.96 * std).sum() / hidden.sum()
                line += f"  95% intervals cover {float(covered):.1%}"
            print(line, flush=True)

    worst = {"day": int(hidden.sum(y.dims[1:]).argmax("day")), "hour": 12}
    maps = {"what was seen": y.where(~hidden), "the truth": y}
    maps |= {name: filled[name] for name in ("array normal", "linear in longitude")}
    maps = {
        name: each.isel(worst).rename(y.name).assign_attrs(y.attrs) for name, each in maps.items()
    }
    an.plot.map(maps).savefig("gap-filling.png", dpi=80)


if __name__ == "__main__":
    main()
