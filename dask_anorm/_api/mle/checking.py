"""Whether a fit reproduces its data."""

import os
from collections.abc import Hashable, Mapping
from typing import Any, Self

import xarray as xr

from dask_anorm._api.common.checks import whole_number, whole_seed
from dask_anorm._api.common.data import as_data_array
from dask_anorm._api.diagnostics.lining_up import lined_up
from dask_anorm._api.diagnostics.result import Check, Line
from dask_anorm._api.diagnostics.unlabelled import fitted_model
from dask_anorm._api.diagnostics.wording import advice, name
from dask_anorm._api.distribution.parameters import broadcast_over
from dask_anorm._api.mle.predicting import Predicting
from dask_anorm._api.model.covariances import Mode
from dask_anorm._engine.engine import Engine
from dask_anorm._engine.progress.display import bar
from dask_anorm._engine.resources import RunOptions
from dask_anorm._inference.diagnostics.discrepancies import Comparison

_FEWEST_DRAWS, _MOST_DRAWS, _DRAWN_CELLS = 8, 40, 2**25


class Checking(Predicting):
    """`check`."""

    def check(
        self,
        y: Any,
        *,
        draws: int | None = None,
        seed: Any = 0,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> Check:
        """Set the data beside what the fitted model would produce, and say what to try.

        The variances of a cell and of averages, the leading EOFs, correlations, tails and the
        coverage of intervals are measured in `y` and in draws from the model with the same holes.
        A row fails if the difference is both beyond chance and large enough to matter.

        Parameters
        ----------
        y : DataArray, Dataset, array or path
            The fitted data, or other replicates. It is read once, or twice if it has holes.
        draws : int, optional
            How many arrays to simulate, in a pass each. By default 40, down to 8 for large data.
        seed : int, Generator, SeedSequence or None, default 0
            Of those draws.
        memory_limit, scratch, storage_options, progress
            As in `fit`.

        Returns
        -------
        Check
            With `table`, `ok` and `plot`. Print it to see the advice.

        Examples
        --------
        >>> import numpy as np
        >>> import dask_anorm as an
        >>> y = np.random.default_rng(0).normal(size=(200, 3, 4))
        >>> an.fit(y, replicates=0).check(y).ok
        True
        >>> walk = y.cumsum(0)
        >>> table = an.fit(walk, replicates=0).check(walk).table
        >>> bool(table.ok["dependence between replicates along dim_0 at lag 1"])
        False
        """
        options, key = RunOptions(memory_limit, scratch, storage_options), whole_seed(seed)
        y, modes = lined_up(self, as_data_array(y, storage_options=storage_options))
        if draws is None:
            draws = min(max(_DRAWN_CELLS // y.size, _FEWEST_DRAWS), _MOST_DRAWS)
        draws = whole_number(draws, "draws", _FEWEST_DRAWS)
        comparison, errors = Comparison(fitted_model(self, modes)), self._centred(modes)
        order = [y.dims.index(dim) for dim in self.dims]
        with (
            Engine(
                y.data, lambda _: comparison.targets(errors._draw(key, 0)), options, order
            ) as run,
            bar(progress, iterable=range(draws), desc="check") as numbers,
        ):
            mean = run.source(broadcast_over(self._mean, self.dims))
            rows = comparison.rows(run, mean, (errors._draw(key, each) for each in numbers))
        lines = [
            Line(name(self, row), *row[1:], row.low <= row.data <= row.high, advice(self, row))
            for row in rows
        ]
        kinds = [row.statistic.kind for row in rows]
        return Check(lines, kinds, draws, self.attrs.get("units", ""))

    def _centred(self, modes: Mapping[Hashable, Mode]) -> Self:
        """The same model with a mean of 0, on perhaps other replicates, only to `_draw` from."""
        other = object.__new__(type(self))
        vars(other).update(vars(self), _modes=dict(modes), _mean=xr.DataArray(0.0))
        vars(other).pop("_separable", None)
        return other
