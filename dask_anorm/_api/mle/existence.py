"""Saying in the user's terms why the likelihood has no maximum."""

import warnings
from collections.abc import Iterable

from dask_anorm._api.diagnostics.wording import matern_for
from dask_anorm._api.model.specification import Specification
from dask_anorm._errors import AnormWarning, NoMLEError
from dask_anorm._model import existence

USE_A_PRIOR = "pass `prior=Prior()` for the posterior mode, or use `sample_posterior`"
_STRUCTURES = (
    "'shrunk', which needs nothing else; Matern(coords=...) if its labels have places; 'ar1' or "
    "Autoregressive(order) if they are times; or Factor(rank)"
)


def check_existence(spec: Specification) -> None:
    """Refuse a model whose likelihood is unbounded whatever the data, and warn of a ridge."""
    model, dims = spec.model, spec.dims
    replicates = existence.effective_replicates(model)
    if model.designs is not None and model.coefficient_shape == model.shape:
        raise NoMLEError(
            "The mean has a parameter for every cell, so it fits the data exactly and the "
            "likelihood is unbounded. Name `replicates` with at least two entries, or pass "
            "mean='constant' or mean='zero'."
        )
    if (axis := existence.cancelling_axis(model)) is not None:
        raise NoMLEError(
            f"The mean is shared along {dims[axis]!r} and free along every other dim, so it can "
            f"cancel one contrast of {dims[axis]!r} exactly. With a covariance that is "
            f"{spec.structures[dims[axis]]} there, the likelihood is then unbounded. Make that "
            f"covariance 'identity' or 'ar1', constrain the mean, {USE_A_PRIOR}."
        )
    axes = existence.unstructured_axes(model)
    sizes = [model.shape[axis] for axis in axes]
    described = ", ".join(f"{dims[axis]!r} ({model.shape[axis]})" for axis in axes)
    if axes and replicates < (least := existence.least_replicates(sizes)):
        longest = dims[max(axes, key=model.shape.__getitem__)]
        cure = (
            f"Give {longest!r} a structure: {_STRUCTURES}. Or add replicates. `sample_posterior` "
            "needs neither."
        )
        if by_distance := matern_for(spec.y.coords, longest):
            cure = f"Let the correlation fall with distance: {by_distance}. "
            cure += f'Or try cov={{{longest!r}: "shrunk"}}, or add replicates.'
        raise NoMLEError(
            f"The likelihood is unbounded: unstructured covariances of {described} need {least} "
            f"independent replicates beyond those that the mean takes, and there are {replicates}. "
            f"{cure}"
        )
    if axes and not existence.is_unique(sizes, replicates):
        warnings.warn(
            f"With {replicates} replicates beyond those that the mean takes, the likelihood of "
            f"{described} has many equal maxima. The estimate is one of them; add replicates or "
            "a structure to single one out.",
            AnormWarning,
            stacklevel=3,
        )


def warn_if_too_few(spec: Specification) -> None:
    """With fewer replicates than a maximum needs, the posterior mode is far too sure of itself."""
    axes, replicates = (
        existence.unstructured_axes(spec.model),
        existence.effective_replicates(spec.model),
    )
    if axes and replicates < existence.least_replicates([spec.model.shape[k] for k in axes]):
        longest = spec.dims[max(axes, key=spec.model.shape.__getitem__)]
        warnings.warn(
            f"With {replicates} replicates, the data says nothing of some directions along "
            f"{longest!r}, and the posterior mode gives them almost no variance. Its intervals, "
            f"as from `impute`, are far too narrow. Give {longest!r} a structure: {_STRUCTURES}.",
            AnormWarning,
            stacklevel=4,
        )


def warn_of_flat_axes(spec: Specification, axes: Iterable[int]) -> None:
    """Say along which dims other values are as likely as the estimate."""
    for dim in (spec.dims[axis] for axis in axes):
        warnings.warn(
            f"The data does not identify the {spec.structures[dim]} covariance of {dim!r}: other "
            "correlations, perhaps of the other sign, are just as likely as the estimate. The "
            "labels that would tell them apart are never observed together. Drop labels until "
            "the rest overlap, or give that dim a known covariance.",
            AnormWarning,
            stacklevel=3,
        )
