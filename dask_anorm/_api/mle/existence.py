"""Saying in the user's terms why the likelihood has no maximum."""

import warnings

from dask_anorm._api.common.alignment import listing
from dask_anorm._api.model.specification import Specification
from dask_anorm._errors import AnormWarning, NoMLEError
from dask_anorm._inference.likelihood import UnboundedError
from dask_anorm._model import existence

_USE_A_PRIOR = "pass `prior=Prior()` for the posterior mode, or use `sample_posterior`"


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
            f"covariance 'identity' or 'ar1', constrain the mean, {_USE_A_PRIOR}."
        )
    axes = existence.unstructured_axes(model)
    sizes = [model.shape[axis] for axis in axes]
    described = ", ".join(f"{dims[axis]!r} ({model.shape[axis]})" for axis in axes)
    if axes and replicates < (least := existence.least_replicates(sizes)):
        longest = dims[max(axes, key=model.shape.__getitem__)]
        raise NoMLEError(
            f"The likelihood is unbounded: unstructured covariances of {described} need {least} "
            f"independent replicates beyond those that the mean takes, and there are {replicates}. "
            f"Give {longest!r} a structure such as 'diagonal', 'ar1' or Factor(rank), add "
            f"replicates, {_USE_A_PRIOR}."
        )
    if axes and not existence.is_unique(sizes, replicates):
        warnings.warn(
            f"With {replicates} replicates beyond those that the mean takes, the likelihood of "
            f"{described} has many equal maxima. The estimate is one of them; add replicates or "
            "a structure to single one out.",
            AnormWarning,
            stacklevel=3,
        )


def explained(error: UnboundedError, spec: Specification, holes: bool = False) -> NoMLEError:
    """The error for slices that make the likelihood unbounded, with their labels."""
    dim, labels = spec.dims[error.axis], listing(spec.labels(error.axis, error.positions))
    where = f"the slices at {labels}" if error.positions else "the slices"
    if holes:
        return NoMLEError(
            f"The likelihood is unbounded: along {dim!r}, {where} {error.reason} where they are "
            "observed, once the mean is taken out. They may have too few observed cells. Drop "
            f"them, give {dim!r} a simpler structure, {_USE_A_PRIOR}."
        )
    return NoMLEError(
        f"The likelihood is unbounded: along {dim!r}, {where} {error.reason} once the mean is "
        f"taken out. Drop what is redundant, give {dim!r} a simpler structure, {_USE_A_PRIOR}."
    )
