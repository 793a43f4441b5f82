"""The result of sampling."""

import os
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.bayes import store
from dask_anorm._api.bayes import summary as posterior_summary
from dask_anorm._api.bayes.covariances import MeanMatrices
from dask_anorm._api.bayes.draws import PosteriorDraws
from dask_anorm._api.bayes.families import cut_labels
from dask_anorm._api.bayes.predictive import predictive_check
from dask_anorm._api.bayes.variables import probability_names
from dask_anorm._api.common.alignment import Dims
from dask_anorm._api.common.display import Overview
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.results.base import SEPARABLE, Diagnostics
from dask_anorm._api.results.cell_covariance import CellCovariance
from dask_anorm._api.uncertainty.assumptions import caution
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._extras import MissingExtraError
from dask_anorm._io.arrays.coordinates import twin_name
from dask_anorm._io.zarr.dataset_codec import for_tree


class Posterior(PosteriorDraws):
    """Draws from the posterior of an array normal model, and their means.

    Cov = `scale` x the Kronecker product of `cov[dim]`, in each draw. Get one from
    `sample_posterior` or `load`.

    For binary and ordinal data all is of the latent array, on a standard scale: the average
    variance of a cell is 1, and the first cut point is 0 if the mean has a constant.

    Attributes
    ----------
    tree : DataTree
        The draws, in ArviZ's layout.
    cov, corr : mapping of DataArray
        The posterior mean of each dim's matrix.
    parameters : dict of Dataset
    scale, total_variance, gamma : float
    mean, coefficients : DataArray
    chains, draws, seed : int
    subsample : int or None
        The replicates that were kept, if this is an approximation.

    Examples
    --------
    >>> import numpy as np
    >>> import dask_anorm as an
    >>> y = np.random.default_rng(0).normal(size=(50, 3, 4))
    >>> post = an.sample_posterior(y, replicates=0, draws=20, warmup=5, chains=2, seed=1)
    >>> post.tree["posterior/scale"].shape, post.corr["dim_1"].shape
    ((2, 20), (3, 3))
    """

    _KIND = "posterior"
    _FIGURES = ("chains", "draws", "complete", "seed", "n_missing", "subsample")

    @property
    def _VERSION(self) -> int:  # type: ignore[override]
        return self._metadata.version

    @property
    def gamma(self) -> float:
        """The prior's gamma as given or as chosen from the data, or else its posterior mean."""
        return (
            float(self._mean_of("gamma")) if self._metadata.gamma is None else self._metadata.gamma
        )

    @cached_property
    def tree(self) -> xr.DataTree:
        """The draws in ArviZ's layout: the group `posterior`, over `(chain, draw, ...)`.

        It has `scale`, `total_variance` (the trace of Cov), the paper's `trace_<dim>`, `gamma` if
        that is random, and for each dim `cov_<dim>` or its structure's parameters. `mean`, or
        `coefficients` with a design, is there too. A quantity of more than 4,096 entries is left
        out unless `keep` named it.

        Levels do not identify the scale, the traces or gamma. In their place are `cut_points`,
        and for an unstructured or factor dim `dependence_<dim>`: 1 - det(corr)^(1 / m).
        """
        draws = for_tree(self._draws).copy()
        draws.attrs = {"inference_library": "dask_anorm"} | self._approximation()
        return xr.DataTree.from_dict({"posterior": draws})

    @property
    def cov(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's posterior mean covariance, with mean diagonal 1."""
        return MeanMatrices(self, correlation=False)

    @property
    def corr(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's posterior mean correlation matrix."""
        return MeanMatrices(self, correlation=True)

    @property
    def parameters(self) -> dict[Hashable, xr.Dataset]:
        """For each structured dim, the posterior means of what `Fit.parameters` has.

        The draws of loadings are rotated to agree before they are averaged.
        """
        structured = [dim for dim, mode in self._modes.items() if mode.covariance.parameters()]
        return {dim: self._at_means(dim).parameters() for dim in structured}

    @property
    def scale(self) -> float:
        """The posterior mean of the average variance of a cell."""
        return float(self._mean_of("scale"))

    @property
    def total_variance(self) -> float:
        """The posterior mean of the trace of Cov, which leaves out independent replicates."""
        return float(self._mean_of("total_variance"))

    @property
    def mean(self) -> xr.DataArray:
        """The posterior mean of the mean, without the dims along which it is constant.

        Under a flat prior it is NaN where no observed cell bears on it. Lazy if it is large.
        """
        known = self._form.known
        mean = self._form.expanded(self.coefficients) if known is None else lent(known)
        return self._quantity.described(mean, "mean")

    @property
    def imputed(self) -> xr.DataArray:
        """The data, with each missing cell's posterior mean. It needs `keep="imputed"`."""
        if self._metadata.levels:
            raise InputError("A missing level has no mean. See `probabilities`.")
        if self.draws and "imputed" not in self._means:
            raise InputError("The imputed cells were not kept. Sample with keep='imputed'.")
        return lent(self._mean_of("imputed")).assign_attrs(self.attrs)

    @property
    def cut_points(self) -> xr.DataArray:
        """The posterior means of the latent values that part the levels, along the dim `cut`."""
        labels = self._levels("cut points")
        self._require_draws()
        fixed = xr.DataArray(np.zeros(1), {"cut": cut_labels(labels)[:1]}, name="cut_points")
        return lent(self._means.get("cut_points", fixed))

    @cached_property
    def probabilities(self) -> xr.DataArray:
        """Each level's predictive probability in every cell, along a last dim `level`.

        It is the chance of the level if the cell were drawn given all the other latent cells: for
        a missing cell, given the data. Beyond 2^22 entries it needs `keep="probabilities"`, and
        it is lazy if it is large. If the data has the name `level`, the dim is `level_bis`.
        """
        labels = self._levels("probabilities of levels")
        names = probability_names(len(labels))
        if self.draws and names[0] not in self._means:
            raise InputError(
                "The probabilities were not kept, because of their size. Sample with "
                "keep='probabilities'."
            )
        each = [self._mean_of(name) for name in names]
        dim = twin_name("level") if "level" in (*self.dims, *each[0].coords) else "level"
        return xr.concat(each, pd.Index(labels, name=dim)).transpose(..., dim).rename("probability")

    def summary(
        self, variables: str | Iterable[str] | None = None, *, interval: float = 0.95
    ) -> pd.DataFrame:
        """A table of means, intervals, effective sample sizes and R-hat. Warns if these are poor.

        Parameters
        ----------
        variables : str or list of str, optional
            Names in `tree`, or `corr_<dim>`. By default the scalars, the free cut points, and
            the mean's coefficients if there are at most 50.
        interval : float
            The probability between the columns `lower` and `upper`, with equal tails.

        Returns
        -------
        pandas.DataFrame
            A row for each entry, with `mean`, `sd`, `lower`, `upper`, and ArviZ's `ess_bulk`,
            `ess_tail` and `r_hat`. That of an approximation says so in its corner and its `attrs`.
        """
        self._require_draws()
        for text in caution(self):
            warnings.warn(text, AnormWarning, stacklevel=2)
        table = posterior_summary.summary(self._draws, self._mean_name, variables, interval)
        if self.subsample:
            table.columns.name, table.attrs = f"approximation ({self._kept})", self._approximation()
        return table

    def predictive_check(
        self,
        statistic: Callable[[xr.DataArray], Any] | None = None,
        *,
        y: Any = None,
        dims: Dims = None,
        draws: int = 200,
        interval: float = 0.99,
        seed: Any = None,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Compare statistics of the data with those of arrays that the posterior predicts.

        Parameters
        ----------
        statistic : callable, optional
            A function of an array like the data, which has NaN in the same cells and is lazy if it
            is large. It returns a number, a dict of numbers or a vector. By default the paper's t
            for each of `dims`: log det(S / tr S) + m log m, for the scatter S about the least
            squares mean.
        y : DataArray, Dataset, array or path
            The data. Needed only if this posterior was loaded from a store.
        dims : dim or list of dims, optional
            Where to take t. By default every dim but the replicates, those too long for their
            scatter to have full rank, and structured ones of more than 512 entries.
        draws : int
            The most arrays to replicate, each from another posterior draw.
        interval : float
            The probability between `lower` and `upper`, with equal tails.
        seed : int, Generator or SeedSequence, optional
            By default the run's own.
        memory_limit, scratch, storage_options, progress
            As for `sample_posterior`, and by default as they were there.

        Returns
        -------
        xarray.Dataset
            Along the dim `statistic`: `observed`, `lower`, `upper`, `p_below` and `p_above` (the
            shares of replicated values at most and at least the observed one), and `replicated`,
            which also has the dim `sample`.
        """
        self._require_draws()
        was = self._options
        options = RunOptions(
            was.memory_limit if memory_limit is None else memory_limit,
            scratch or was.scratch,
            storage_options or was.storage_options,
            progress,
        )
        return predictive_check(self, statistic, y, dims, draws, interval, seed, options)

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ takes them: `InferenceData`, or from 1.0 a DataTree."""
        arviz = posterior_summary.import_arviz("`to_arviz`")
        return arviz.from_datatree(self.tree) if arviz.__version__[:2] == "0." else self.tree

    def __repr__(self) -> str:
        count = f"{self.draws:,}" + ("" if self.complete else f" of {self._metadata.draws:,}")
        return self._brief(self._heading(count))

    def _heading(self, draws: str) -> str:
        heading = f"{self.chains} chain{'s' * (self.chains > 1)} of {draws} draws"
        return f"{heading}, an approximation from {self._kept}" if self.subsample else heading

    @property
    def _kept(self) -> str:
        return f"{self.subsample:,} of {self._metadata.subsample_of:,} replicates"

    def _approximation(self) -> dict[Hashable, Any]:
        """Attributes for what is handed out, unless it is exact."""
        if not self.subsample:
            return {}
        caution = (
            f"This posterior is an approximation. Its mode is that of all the data, but the spread "
            f"of the covariances is estimated from a subsample of {self._kept}."
        )
        return {"approximation": caution, "subsample": self.subsample}

    def _levels(self, wanted: str) -> list[Any]:
        if not self._metadata.levels:
            raise InputError(f"Normal data has no {wanted}. They need a family such as 'ordinal'.")
        return self._metadata.levels

    def _overview(self) -> Overview:
        metadata = self._metadata
        kept = f"1 in {metadata.thin:,}" if metadata.thin > 1 else "all"
        sweeps = f"{metadata.warmup:,} of warm-up, then {kept} kept"
        figures = [
            ("family", metadata.family, "The kind of data that the model is for."),
            ("missing cells", f"{self.n_missing:,}", "They are drawn anew in each sweep."),
            ("sweeps", sweeps, "A sweep draws every parameter once."),
            ("seed", str(self.seed), "It repeats the run."),
            (
                "prior kappa",
                f"{metadata.kappa:g}",
                "The prior mean's weight, in replicates; 0 is flat.",
            ),
        ]
        if self.subsample:
            figures += [("subsample", self._kept, "The chains ran on these in place of all.")]
        if self.draws:
            gamma = f"{self.gamma:.6g}" + " (posterior mean)" * (metadata.gamma is None)
            figures += [
                ("prior gamma", gamma, "The trace that the prior expects of each covariance."),
                (
                    "scale",
                    f"{self.scale:.6g}",
                    "The posterior mean of the average variance of a cell.",
                ),
            ]
        dims = [["dim", "size", "mean", "covariance", "at the posterior mean"]]
        for dim, size in self.sizes.items():
            estimate = self._at_means(dim).describe() if self.draws else ""
            dims.append(
                [str(dim), f"{size:,}", self._form.kind(dim), self.structures[dim], estimate]
            )
        notes = [self._approximation()["approximation"]] if self.subsample else []
        if not self.complete:
            notes.append(
                f"The run stopped short of its {metadata.draws:,} draws. The same call resumes it."
            )
        notes += caution(self)
        return Overview(f"Posterior: {self._heading(f'{self.draws:,}')}", figures, dims, notes)

    def _assumptions(self) -> str:
        latent = self._metadata.levels and "Each cell reflects a hidden normal value"
        return f"{latent or 'The data is normal'}, by assumption. {SEPARABLE}"

    def _diagnostics(self) -> Diagnostics:
        self._require_draws()
        return Diagnostics(draws=self._draws, summary=self.summary)

    def _entries(self, dim: Hashable, positions: np.ndarray) -> np.ndarray:
        """The mean of the draws' correlations, unless the dim is too long for that."""
        whole = len(positions) == self.sizes[dim] or self._modes[dim].covariance.is_dense
        if whole and dim in self.corr:
            return self.corr[dim].values[np.ix_(positions, positions)]
        return super()._entries(dim, positions)

    def _cell_covariance(self) -> CellCovariance:
        covariances = {dim: self._covariance(dim) for dim in self.dims}
        return CellCovariance(covariances, self.scale, latent=bool(self._metadata.levels))

    def _checked_summary(self) -> pd.DataFrame | None:
        try:
            return self.summary() if self.draws else None
        except MissingExtraError as error:
            warnings.warn(f"Convergence was not checked. {error}", AnormWarning, stacklevel=1)
            return None

    def _text(self) -> str:
        parts, summary = self._overview(), self._checked_summary()
        rows = [] if summary is None else ["", *posterior_summary.lines(summary)]
        return "\n".join(parts.lines() + rows + parts.notes)

    def _record(self) -> dict[str, Any]:
        if not self.draws:
            return super()._record()
        summary = self._checked_summary()
        own = {"summary": None if summary is None else summary.to_dict("index")}
        figures = {"gamma": self.gamma, "total_variance": self.total_variance}
        return super()._record() | own | figures | self._recorded_estimates()

    def _to_tree(self) -> xr.DataTree:
        groups = {"posterior": self._draws, "thinned": self._thinned, "means": self._means}
        return store.as_tree(self._metadata, self._modes, self._form, groups)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree) -> Self:
        return cls(*store.read_parts(tree))
