"""Choose a model for a month of hourly temperatures over the UK.

    python examples/climate.py [--out climate.png] [--draws 19]

Days are treated as independent, which weather is not, so read the p-values as a guide. The last
week is held out as a check that does not rest on that.
"""

import argparse

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd

import dask_anorm as an


def daily_cycle(hours):
    """A level, and waves with periods of 24 and 12 hours."""
    columns = {"level": np.ones(len(hours))}
    for period in (24, 12):
        angle = 2 * np.pi * hours / period
        columns |= {f"cos {period} h": np.cos(angle), f"sin {period} h": np.sin(angle)}
    return pd.DataFrame(columns, index=hours)


def fit_models(y):
    cycle = {"replicates": "day", "mean": {"hour": daily_cycle(y["hour"].values)}}
    return {
        "ar1 in all dims": an.fit(y, cov=dict.fromkeys(y.dims[1:], "ar1"), **cycle),
        "ar1 in hour": an.fit(y, cov={"hour": "ar1"}, **cycle),
        "unstructured": an.fit(y, **cycle),
        "unstructured, no cycle": an.fit(y, replicates="day", mean={"hour": "constant"}),
        "10 x 10 factors": an.fit_factor(y, {"latitude": 10, "longitude": 10}, **cycle),
    }


def draw(y, fits, table, held_out_cells):
    figure, axes = plt.subplots(2, 3, figsize=(15, 8.5), layout="constrained")
    scores, swing, cycle, hours, latitudes, loadings = axes.flat
    fullest = fits["unstructured"]

    per_cell = {
        "fitted days": table["loglik"] / y.size,
        "held out": table["held_out"] / held_out_cells,
    }
    pd.DataFrame(per_cell).plot.barh(ax=scores, title="Log-likelihood of a cell", ylabel="")

    wave = fullest.coefficients.sel(hour_term=["cos 24 h", "sin 24 h"])
    np.sqrt((wave**2).sum("hour_term")).plot(ax=swing, cbar_kwargs={"label": "K"})
    swing.set_title("Amplitude of the 24-hour wave")

    london = {"latitude": 51.5, "longitude": 0.0, "method": "nearest"}
    y.sel(**london).mean("day").plot(
        ax=cycle, marker="o", linestyle="", label="average of the days"
    )
    fullest.mean.sel(**london).plot(ax=cycle, label="generalised least squares")
    cycle.set(title="The daily cycle in London", ylabel="K")

    for name in ("ar1 in hour", "unstructured"):
        fits[name].corr["hour"].sel(hour_bis=12).plot(ax=hours, label=name)
    hours.set(title="Correlation with noon", ylabel="")

    fullest.corr["latitude"].plot(ax=latitudes, vmin=-1, vmax=1, cmap="RdBu_r")
    latitudes.set(title="Correlation between latitudes", xlabel="latitude", ylabel="latitude")

    factors = fits["10 x 10 factors"].loadings["latitude"]
    for number in range(3):
        factors.isel(latitude_factor=number).plot(ax=loadings, label=f"factor {number + 1}")
    loadings.set(title="The strongest factors of latitude", ylabel="loading")

    for each in (cycle, hours, loadings):
        each.legend(loc="upper left" if each is cycle else "best")
    return figure


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--out", default="climate.png")
    parser.add_argument("--draws", type=int, default=0, help="to bootstrap every test, slowly")
    options = parser.parse_args()

    month = an.datasets.era5()
    y, held_out = month.isel(day=slice(-7)), month.isel(day=slice(-7, None))
    fits = fit_models(y)
    tests = {"bootstrap": True, "draws": options.draws} if options.draws else {"bootstrap": False}
    table = an.compare(fits, held_out=held_out, **tests)
    print(table.round(3).to_string(), end="\n\n")
    print(fits[table["held_out"].idxmax()].summary(), end="\n\n")
    print(an.separability_test(month, replicates="day"))
    draw(y, fits, table, held_out.size).savefig(options.out, dpi=100)
    print(f"The plots are in {options.out}.")


if __name__ == "__main__":
    main()
