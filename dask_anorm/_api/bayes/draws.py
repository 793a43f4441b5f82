"""The draws that a run has kept, and their means: what a `Posterior` is built on."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import xarray as xr

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.common.ownership import lent
from dask_anorm._api.model.covariances import Mode
from dask_anorm._api.model.mean import MeanForm
from dask_anorm._api.model.prior import warn_of_prior_share
from dask_anorm._api.model.specification import Specification
from dask_anorm._api.results.base import Result
from dask_anorm._engine.cluster import computed_for_pickling
from dask_anorm._engine.resources import RunOptions
from dask_anorm._errors import InputError
from dask_anorm._model.priors.joint import JointPrior
from dask_anorm._model.structures.covariance import Covariance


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
    doubts: list[str] = field(default_factory=list)  # of independent normal replicates
    subsample: int | None = None  # the replicates that an approximation kept
    subsample_of: int | None = None  # and those of the data

    @property
    def version(self) -> int:
        """Of its store. A release that knows no approximations must not take one for exact."""
        return 1 if self.subsample is None else 2


class PosteriorDraws(Result):
    """An estimated mode shows only its structure; `_covariance` has it at the posterior means."""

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
        super().__init__(metadata, modes, form)
        names = sorted(draws, key=lambda name: metadata.quantities.index(str(name)))
        self._draws, self._thinned, self._means = draws[names], thinned, means
        self._y: xr.DataArray | None = None  # the data, unless this was loaded
        self._options = RunOptions()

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
    def subsample(self) -> int | None:
        """The replicates that an approximation kept, or None if the sampler was exact."""
        return self._metadata.subsample

    @property
    def coefficients(self) -> xr.DataArray:
        """The posterior means of the mean's parameters. A design's run along `<dim>_term`."""
        if self._form.known is not None:
            raise InputError("The mean of this model was known, so it has no coefficients.")
        return lent(self._mean_of(self._mean_name)).rename("coefficients")

    @property
    def _mean_name(self) -> str:
        return "coefficients" if self._form.designs else "mean"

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

    def _quantities(self, dim: Hashable) -> dict[str, str]:
        """By parameter, the quantities that determine an estimated covariance."""
        names = self._modes[dim].covariance.parameters() or ["cov"]
        return {name: f"{name}_{dim}" for name in names}

    def _covariance(self, dim: Hashable) -> Covariance:
        like = self._modes[dim].covariance
        if not self._is_estimated(dim):
            return like
        named = self._quantities(dim).items()
        return like.with_parameters({name: self._mean_of(each).values for name, each in named})

    def _at_means(self, dim: Hashable) -> Mode:
        return replace(self._modes[dim], covariance=self._covariance(dim))

    def __getstate__(self) -> dict[str, Any]:
        """Lazy means are computed: their scratch files last only as long as this posterior."""
        return vars(self) | {"_means": computed_for_pickling(self._means)}


def warn_of_prior(post: PosteriorDraws, spec: Specification, prior: JointPrior) -> None:
    """Warn of labels whose posterior variance is mostly the prior's. Levels have no units."""
    if post._metadata.levels:
        return
    gamma = post._metadata.gamma or float(post._mean_of("gamma"))
    traces = {k: float(post._mean_of(f"trace_{spec.dims[k]}")) for k in spec.model.estimated}
    weights = {k: gamma * spec.model.shape[k] / trace for k, trace in traces.items()}
    covariances = tuple(map(post._covariance, spec.dims))
    warn_of_prior_share(spec, prior, covariances, weights, spec.y.size - post.n_missing)
