"""The result of sampling."""

import os
from collections.abc import Callable, Hashable, Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from dask_anorm._api.bayes import covariances as posterior_modes
from dask_anorm._api.bayes import summary as posterior_summary
from dask_anorm._api.bayes.families import cut_labels
from dask_anorm._api.bayes.variables import probability_names
from dask_anorm._api.common import fit_text
from dask_anorm._api.common.alignment import Dims, listing
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.results.base import Result
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._io.arrays.coordinates import twin_name
from dask_anorm._io.zarr.dataset_codec import for_tree


@dataclass(frozen=True)
class Metadata:
    """The plain values of a run. They are stored under these names: a new one needs a default."""

    structures: list[str]  # of each dim
    replicates: list[int]  # axis numbers
    family: str
    draws: int  # of each chain, once the run has ended
    warmup: int
    thin: int
    chains: int
    seed: int
    kappa: float
    gamma: float | None  # None if it has a hyperprior
    n_missing: int
    quantities: list[str]  # in the order in which they are shown, which a store forgets
    checksum: str  # of the data
    identity: dict[str, str]  # digests of the data, the model and the prior, if there is a store
    levels: list[Any] = field(default_factory=list)  # of binary or ordinal data, as users know them
    level_values: list[float] = field(default_factory=list)  # and as the data has them
    method: str = "auto"  # the latent update, if there is one


class Posterior(Result):
    """Draws from the posterior of an array normal model, and their means.

    Cov = `scale` x the Kronecker product of `cov[dim]`, in each draw. Get one from
    `sample_posterior` or `load`.

    For binary and ordinal data all is of the latent array, on a standard scale: the average
    variance of a cell is 1, and the first cut point is 0 if the mean has a constant.
    """

    _metadata: Metadata

    def __init__(
        self,
        metadata: Metadata,
        modes: Mapping[Hashable, Mode],
        form: MeanForm,
        draws: xr.Dataset,
        thinned: xr.Dataset,
        means: xr.Dataset,
    ) -> None:
        super().__init__(metadata, modes, form)  # an estimated mode only shows its structure
        names = sorted(draws, key=lambda name: metadata.quantities.index(str(name)))
        self._draws, self._thinned, self._means = draws[names], thinned, means
        self._y: xr.DataArray | None = None  # the data, unless this was loaded
        self._running = RunOptions()

    @property
    def family(self) -> str:
        """The kind of data: "normal", "probit" or "ordinal"."""
        return self._metadata.family

    @property
    def chains(self) -> int:
        """The number of chains."""
        return self._metadata.chains

    @property
    def draws(self) -> int:
        """The draws of each chain: fewer than were asked for unless the run is `complete`."""
        return self._draws.sizes["draw"]

    @property
    def complete(self) -> bool:
        """Whether the run ended. If not, the same call with the same `store` resumes it."""
        return self.draws == self._metadata.draws

    @property
    def seed(self) -> int:
        """The seed that repeats the run, even if none was given."""
        return self._metadata.seed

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
        draws.attrs = {"inference_library": "dask_anorm"}
        return xr.DataTree.from_dict({"posterior": draws})

    @property
    def cov(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's posterior mean covariance, with mean diagonal 1."""
        return posterior_modes.MeanMatrices(self, correlation=False)

    @property
    def corr(self) -> Mapping[Hashable, xr.DataArray]:
        """Each dim's posterior mean correlation matrix."""
        return posterior_modes.MeanMatrices(self, correlation=True)

    @property
    def parameters(self) -> dict[Hashable, xr.Dataset]:
        """For each structured dim, the posterior means of what `Fit.parameters` has.

        The draws of loadings are rotated to agree before they are averaged.
        """
        structured = [dim for dim, mode in self._modes.items() if mode.covariance.parameters()]
        return {dim: posterior_modes.at_means(self, dim).parameters() for dim in structured}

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
        return self._form.expanded(self.coefficients) if known is None else lent(known)

    @property
    def coefficients(self) -> xr.DataArray:
        """The posterior means of the mean's parameters. A design's run along `<dim>_term`."""
        if self._form.known is not None:
            raise InputError("The mean of this model was known, so it has no coefficients.")
        return lent(self._mean_of(self._mean_name)).rename("coefficients")

    @property
    def imputed(self) -> xr.DataArray:
        """The data, with each missing cell's posterior mean. It needs `keep="imputed"`."""
        if self._metadata.levels:
            raise InputError("A missing level has no mean. See `probabilities`.")
        if self.draws and "imputed" not in self._means:
            raise InputError("The imputed cells were not kept. Sample with keep='imputed'.")
        return lent(self._mean_of("imputed"))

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
        variables
            Names in `tree`, or `corr_<dim>`. By default the scalars, the free cut points, and
            the mean's coefficients if there are at most 50.
        interval
            The probability between the columns `lower` and `upper`, with equal tails.

        Returns
        -------
        pandas.DataFrame
            A row for each entry, with `mean`, `sd`, `lower`, `upper`, and ArviZ's `ess_bulk`,
            `ess_tail` and `r_hat`.
        """
        self._require_draws()
        return posterior_summary.summary(self._draws, self._mean_name, variables, interval)

    def predictive_check(
        self,
        statistic: Callable[[xr.DataArray], Any] | None = None,
        *,
        y: Any = None,
        dims: Dims = None,
        draws: int = 200,
        interval: float = 0.99,
        seed: int | None = None,
        memory_limit: int | float | str | None = None,
        scratch: str | os.PathLike[str] | None = None,
        storage_options: Mapping[str, Any] | None = None,
        progress: bool = False,
    ) -> xr.Dataset:
        """Compare statistics of the data with those of arrays that the posterior predicts.

        Parameters
        ----------
        statistic
            A function of an array like the data, which has NaN in the same cells and is lazy if it
            is large. It returns a number, a dict of numbers or a vector. By default the paper's t
            for each of `dims`: log det(S / tr S) + m log m, for the scatter S about the least
            squares mean.
        y
            The data. Needed only if this posterior was loaded from a store.
        dims
            Where to take t. By default every dim but the replicates, those too long for their
            scatter to have full rank, and structured ones of more than 512 entries.
        draws
            The most arrays to replicate, each from another posterior draw.
        interval
            The probability between `lower` and `upper`, with equal tails.
        seed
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
        from dask_anorm._api.bayes.predictive import predictive_check

        self._require_draws()
        was = self._running
        options = RunOptions(
            was.memory_limit if memory_limit is None else memory_limit,
            scratch or was.scratch,
            storage_options or was.storage_options,
        )
        return predictive_check(self, statistic, y, dims, draws, interval, seed, options, progress)

    def to_arviz(self) -> Any:
        """The draws as the installed ArviZ takes them: `InferenceData`, or from 1.0 a DataTree."""
        arviz = posterior_summary.import_arviz("`to_arviz`")
        return arviz.from_datatree(self.tree) if arviz.__version__[:2] == "0." else self.tree

    def __repr__(self) -> str:
        count = f"{self.draws:,}" + ("" if self.complete else f" of {self._metadata.draws:,}")
        heading = f"<Posterior: {self.chains} chain{'s' * (self.chains > 1)} of {count} draws>"
        return fit_text.brief(heading, self)

    @property
    def _mean_name(self) -> str:
        return "coefficients" if self._form.designs else "mean"

    def _is_estimated(self, dim: Hashable) -> bool:
        return self.structures[dim] not in ("identity", "known") and self.sizes[dim] > 1

    def _levels(self, wanted: str) -> list[Any]:
        if not self._metadata.levels:
            raise InputError(f"Normal data has no {wanted}. They need a family such as 'ordinal'.")
        return self._metadata.levels

    def _require_draws(self) -> None:
        if not self.draws:
            raise InputError(
                "This run stopped during its warm-up, and has no draws yet. Resume it by the same "
                "call of `sample_posterior`, with the same `store`."
            )

    def _mean_of(self, name: str) -> xr.DataArray:
        self._require_draws()
        return self._means[name]

    def _joint_draws(self, names: Iterable[str], purpose: str) -> dict[str, xr.DataArray]:
        """Some quantities at the same draws: all of them, or else the thinned ones."""
        self._require_draws()
        names = list(names)
        if lacking := [n for n in names if n not in self._draws and n not in self._thinned]:
            raise InputError(
                f"{purpose} needs draws of {listing(lacking)}, of which only the mean was kept "
                f"because of its size. Sample with keep={lacking} and a `store`."
            )
        if all(name in self._draws for name in names):
            return {name: self._draws[name] for name in names}
        some = self._thinned["draw"].values
        return {
            name: self._thinned[name] if name in self._thinned else self._draws[name][:, some]
            for name in names
        }
