"""How far a fit's estimates may be off, and how the fit then shows and keeps that."""

import contextlib
import os
import warnings
from collections.abc import Iterator, Mapping
from dataclasses import replace
from typing import Any

import xarray as xr

from dask_anorm._api.common.checks import check_word
from dask_anorm._api.common.display import Overview
from dask_anorm._api.mle.checking import Checking
from dask_anorm._api.mle.existence import check_existence
from dask_anorm._api.mle.fitted import Fitted
from dask_anorm._api.mle.iteration import estimates, iterate
from dask_anorm._api.mle.objective import Problem, opened
from dask_anorm._api.mle.options import FitOptions
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.uncertainty.curvature import from_information
from dask_anorm._api.uncertainty.intervals import Intervals
from dask_anorm._api.uncertainty.jackknife import jackknife
from dask_anorm._api.uncertainty.refitting import fitted_data
from dask_anorm._api.uncertainty.result import Uncertainty
from dask_anorm._api.uncertainty.store import add_uncertainty, read_uncertainty
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._inference.likelihood import typical_pass
from dask_anorm._inference.mle.lbfgs import State

_LEVEL = 0.95
_MEANING = "Where the 95% intervals come from. A ± is the median reach of many intervals."


class _Resumed:
    """The separable normal model as a `Variant` has it, from a start that is already near."""

    check_existence, typical_pass = staticmethod(check_existence), staticmethod(typical_pass)

    def check(self, spec: Specification, settings: FitOptions) -> None:
        """Whatever was fitted can be fitted again."""

    def fit(self, problem: Problem) -> tuple[Fitted, State]:
        """The result, and the state at which the iteration ended."""
        objective, start = problem.likelihood(), State(problem.spec.model.covariances)
        state = iterate(problem, objective, {}, lambda: start)
        own = problem.metadata(objective, state.optimum)
        return Fitted(*estimates(problem, objective, state, state.optimum.covariances, own)), state


def check_estimator(prior: bool, shrunk: bool) -> None:
    """Refuse an estimate that is biased on purpose, since no interval about it would cover."""
    if prior or shrunk:
        raise InputError(
            f"`uncertainty` does not go with {'`prior`' if prior else repr('shrunk')}, whose "
            "estimates are drawn away from the data's by more than their spread shows. Use "
            "`sample_posterior`, or a structure that needs no such help."
        )


class Uncertain(Checking):
    """`uncertainty`."""

    _uncertainty: Uncertainty | None = None

    def uncertainty(
        self,
        y: Any,
        *,
        method: str = "jackknife",
        groups: Any = None,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> Uncertainty:
        """Standard errors and intervals for every correlation, variance and parameter.

        The fit remembers the result: `summary`, the plots and the report show its intervals, and
        `save` keeps it.

        Parameters
        ----------
        y : DataArray, Dataset, array or path
            The fitted data.
        method : {"jackknife", "model"}
            "jackknife" refits the model to groups of replicates, and assumes only that the groups
            are independent. It leaves out each in turn or, for large data, fits each alone, at the
            cost of about one fit. "model" uses the information matrix. It serves a single array,
            but its errors are too small unless the model is true.
        groups : int, str or DataArray, optional
            A count of consecutive blocks of replicates; or a coordinate along them, such as
            "subject" or "time.year", each value of which is a group. By default 20 blocks, or
            each replicate if there are under 40; the errors then grow if neighbours are dependent.
        memory_limit, scratch, storage_options, progress
            As in `fit`.

        Returns
        -------
        Uncertainty
            With `corr`, `cov`, `parameters` and `scale` as in the fit, `table` and `interval`.

        Raises
        ------
        InputError
            If there are fewer than 4 groups, if `y` is not the fitted data, or if the fit is
            shrunk, is a posterior mode or did not converge.

        Examples
        --------
        >>> import numpy as np
        >>> import dask_anorm as an
        >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
        >>> errors = an.fit(y, replicates=0).uncertainty(y, groups=10)
        >>> errors.interval(0.95).corr["dim_1"].sizes["bound"], list(errors.table)
        (2, ['estimate', 'std_error', 'lower', 'upper'])
        """
        check_word(method, "method", ("jackknife", "model"))
        if method == "model" and groups is not None:
            raise InputError("`groups` does not go with method='model'. Drop one.")
        options = RunOptions(memory_limit, scratch, storage_options, progress)
        shrunk = any(mode.covariance.is_penalised for mode in self._modes.values())
        check_estimator(self._metadata.posterior_mode, shrunk)
        if not self.converged:
            raise InputError(
                "The fit did not converge, so its estimates have no standard errors. Raise "
                "max_passes, or choose a simpler model."
            )
        y = fitted_data(self, y, options)
        if method == "model":
            self._uncertainty = from_information(self, y, options)
        else:
            self._uncertainty = jackknife(self, y, groups, options)
        return self._uncertainty

    def _intervals(self, level: float = _LEVEL) -> Intervals | None:
        """Those of the last `uncertainty`, if there was one."""
        return None if self._uncertainty is None else self._uncertainty.interval(level)

    def _fitter(self) -> Any:
        """The `Variant` that fits this model to a part of the data, about a known mean."""
        return _Resumed()

    @contextlib.contextmanager
    def _opened(
        self, spec: Specification, options: RunOptions, **settings: Any
    ) -> Iterator[tuple[Problem, Any]]:
        """Such data on an engine, and its fitter. The fit has already given any warnings."""
        fitter, chosen = self._fitter(), FitOptions(**settings)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", AnormWarning)
            fitter.check(spec, chosen)
            with opened(spec, options, chosen, fitter.typical_pass) as problem:
                yield problem, fitter

    def _overview(self) -> Overview:
        overview = super()._overview()
        if self._uncertainty is None:
            return overview
        scalars, figures = self._uncertainty.interval(_LEVEL)._scalars, []
        for name, value, meaning in overview.figures:
            if name in scalars and scalars[name].notnull().all():
                value += " ({:.4g} to {:.4g})".format(*scalars[name].values)
            figures.append((name, value, meaning))
        figures.append(("intervals", f"95%, from {self._uncertainty._basis.source}", _MEANING))
        return replace(overview, figures=figures)

    def _rows(self, size_format: str) -> list[list[str]]:
        rows = super()._rows(size_format)
        if self._uncertainty is None:
            return rows
        intervals = self._uncertainty.interval(_LEVEL)
        column = ["95% intervals", *(self._uncertainty._describe(d, intervals) for d in self.dims)]
        return [[*row, text] for row, text in zip(rows, column, strict=True)]

    def _record(self) -> dict[str, Any]:
        if (found := self._uncertainty) is None:
            return super()._record()
        dense = [dim for dim in self.cov if self._is_free(dim)]
        own: dict[str, Any] = {
            "method": found.method,
            "groups": found.groups,
            "source": found._basis.source,
        }
        own |= {"level": _LEVEL, "std_errors": found._record(dense)}
        own["intervals"] = found.interval(_LEVEL)._record(dense)
        return super()._record() | {"uncertainty": own}

    @property
    def _version(self) -> int:
        return max(super()._version, 1 if self._uncertainty is None else 2)

    def _to_tree(self) -> xr.DataTree:
        tree = super()._to_tree()
        if self._uncertainty is not None:
            add_uncertainty(tree, self._uncertainty)
        return tree

    def _restore(self, tree: xr.DataTree) -> None:
        super()._restore(tree)
        self._uncertainty = read_uncertainty(tree, self)
