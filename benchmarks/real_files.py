"""Real files as a new user would fit them: name the replicates, and do what each message says.

DASK_ANORM_DATA names the folder of the files.
"""

import argparse
import ast
import functools
import os
import re
import signal
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.harness import measure
from benchmarks.pages import Section, publish

REPLICATES = {
    "basin_mask": "Z",
    "colorado_ppt": "year",
    "dutch_college": "wave",
    "era5_uk": "day",
    "eraint_uvz": "month",
    "trade": "year",
}  # or else "time"
MOST_STEPS = 5
PAGE = "stations.md"


def folder() -> Path:
    """Where the files are."""
    return Path(os.environ["DASK_ANORM_DATA"])


def followed(message: str, path: Path, y: Any, arguments: dict[str, Any]) -> tuple[Any, str]:
    """The data after the first advice of a message, and that advice. It may change `arguments`."""
    import dask_anorm as an

    if found := re.search(r"`min_observed=(.*?)`", message):
        arguments["min_observed"] = ast.literal_eval(found[1])
        return y, found[0]
    if found := re.search(r"`cov=({.*?})`", message):
        arguments["cov"] = {**arguments.get("cov", {}), **ast.literal_eval(found[1])}
        return y, found[0]
    if found := re.search(r"cov={'(\w+)': Matern\(coords=(\(.*?\)), metric='sphere'", message):
        places = an.Matern(coords=ast.literal_eval(found[2]), metric="sphere", nugget=True)
        arguments["cov"] = {**arguments.get("cov", {}), found[1]: places}
        return y, f"`Matern` for `{found[1]}`"
    if found := re.search(r"`y = y\.(\w+)\((.*?)\)`", message):
        y = an.open_array(y) if isinstance(y, Path) else y
        return getattr(y, found[1])(ast.literal_eval(found[2])), f"`{found[1]}({found[2]})`"
    if found := re.search(r"[Gg]ive '(\w+)' a structure: '(\w+)'", message):
        arguments["cov"] = {**arguments.get("cov", {}), found[1]: found[2]}
        return y, f"`{found[1]}` {found[2]}"
    if "variable" in message and (found := re.search(r"variable='(\w+)'|'(\w+)'", message)):
        name = found[1] or found[2]
        return an.open_array(path, variable=name), f"`variable='{name}'`"
    return None, "none"


def first_use(name: str, most_seconds: float, verbose: bool) -> list[str]:
    """A row of the table. A warning that advises another model counts as a message."""
    import dask_anorm as an

    def give_up(*_: object) -> None:
        raise TimeoutError

    signal.signal(signal.SIGPROF, give_up)
    warnings.simplefilter("ignore")
    warnings.filterwarnings("error", ".*observed together", an.AnormWarning)
    y = path = folder() / f"{name}.nc"
    arguments: dict[str, Any] = {"replicates": REPLICATES.get(name, "time")}
    advice, seconds, outcome = [], [], "no result"
    while y is not None and len(advice) < MOST_STEPS and outcome == "no result":
        start = time.process_time()
        signal.setitimer(signal.ITIMER_PROF, most_seconds)
        try:
            fit = an.fit(y, **arguments)
            outcome = f"{'converged in' if fit.converged else 'NOT converged after'} {fit.passes}"
            if verbose:
                print(fit.summary())
        except TimeoutError:
            outcome = "NOT done"
        except (an.AnormError, an.AnormWarning) as message:
            if verbose:
                print(message, flush=True)
            y, step = followed(str(message), path, y, arguments)
            advice.append(step)
        signal.setitimer(signal.ITIMER_PROF, 0)
        seconds.append(f"{time.process_time() - start:.1f}")
    replicates = f"`{arguments['replicates']}`"
    return [f"`{path.name}`", replicates, ", then ".join(advice), outcome, ", ".join(seconds)]


def hidden_cells(name: str) -> list[str]:
    """A row for a model that suits the file: its passes, and the intervals of 5% hidden cells."""
    import dask_anorm as an

    places = an.Matern(0.5, coords=("lon", "lat"), metric="sphere", nugget=True)
    described, arguments = {
        "pm10": ("unstructured, `min_observed=0.44`", {"min_observed": {"station": 0.44}}),
        "colorado_ppt": ("`Matern` x unstructured months", {"cov": {"station": places}}),
        "alboran": (
            "AR(1) x AR(1), constant mean",
            {"cov": {"lat": "ar1", "lon": "ar1"}, "mean": "constant"},
        ),
    }[name]
    warnings.simplefilter("ignore")
    y = an.open_array(folder() / f"{name}.nc").compute()
    hidden = y.notnull() & (np.random.default_rng(0).random(y.shape) < 0.05)
    start = time.process_time()
    fit = an.fit(y.where(~hidden), replicates=REPLICATES.get(name, "time"), **arguments)
    seconds = time.process_time() - start
    filled = fit.impute(y.where(~hidden))
    errors = (abs(filled["mean"] - y) / filled["std"]).values[hidden.values]
    covered = np.mean(errors[~np.isnan(errors)] < 1.96)
    passes = f"{fit.passes}{'' if fit.converged else ', NOT converged'}"
    return [f"`{name}.nc`", described, fit.solver, passes, f"{seconds:.1f}", f"{covered:.1%}"]


def _prepared(function: Any, *arguments: Any) -> Any:
    import dask_anorm as an

    an.fit(np.random.default_rng(0).normal(size=(9, 2)), replicates=0)  # the imports
    return functools.partial(function, *arguments)


def rows(function: Any, names: list[str], *arguments: Any) -> list[list[str]]:
    """Each in a fresh process, and printed when it is done."""
    found = []
    for name in names:
        found.append(measure(functools.partial(_prepared, function, name, *arguments)).value)
        print(" | ".join(found[-1]), flush=True)
    return found


if __name__ == "__main__":
    parser = argparse.ArgumentParser("python -m benchmarks.real_files", description=__doc__)
    parser.add_argument("names", nargs="*", help="some of the files, which leaves the manual alone")
    parser.add_argument("--table", choices=["first_use", "hidden_cells"], help="only this one")
    parser.add_argument("--seconds", type=float, default=60, help="of CPU, for each call of fit")
    parser.add_argument("--verbose", action="store_true", help="print messages and summaries")
    given = parser.parse_args()
    tables = {}
    if given.table != "hidden_cells":
        names = given.names or sorted(path.stem for path in folder().glob("*.nc"))
        header = ["file", "replicates", "advice followed", "passes", "CPU seconds of each call"]
        tables["first_use"] = header, rows(first_use, names, given.seconds, given.verbose)
    if given.table != "first_use":
        names = [x for x in ("pm10", "colorado_ppt", "alboran") if x in (given.names or [x])]
        header = ["file", "model", "solver", "passes", "CPU seconds", "95% intervals cover"]
        tables["hidden_cells"] = header, rows(hidden_cells, names)
    for name, table in {} if given.names else tables.items():
        publish(PAGE, name, Section(PAGE, *table).markdown())
