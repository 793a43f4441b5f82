"""Every structure by its name. A subclass of `Covariance` is listed by giving itself a `name`."""

from dask_anorm._model.structures import (
    ar1,
    autoregressive,
    diagonal,
    exchangeable,
    factor,
    heteroscedastic,
    identity,
    matern,
    shrunk,
    unstructured,
)
from dask_anorm._model.structures.covariance import Covariance

KNOWN = "known"  # what results call a covariance that was given

_BUILT_IN = (
    unstructured.Unstructured,
    identity.Identity,
    diagonal.Diagonal,
    ar1.AR1,
    exchangeable.Exchangeable,
    factor.FactorCovariance,
    shrunk.Shrunk,
    matern.Matern,
    autoregressive.Autoregressive,
    heteroscedastic.Heteroscedastic,
)


def structures() -> dict[str, type[Covariance]]:
    """By the name under which each is stored."""
    kinds: list[type[Covariance]] = list(_BUILT_IN)
    kinds += Covariance.__subclasses__()
    for kind in kinds:
        kinds += kind.__subclasses__()
    return {kind.name: kind for kind in kinds if "name" in vars(kind)}


def words() -> list[str]:
    """The names that say all that `cov` needs to know of a structure."""
    return [name for name, kind in structures().items() if kind.is_word]


def is_identity(label: str) -> bool:
    """Whether a result's `label` for a structure is that of independent entries."""
    return label == identity.Identity.name


def is_known(label: str) -> bool:
    """Whether it is that of a covariance that was given."""
    return label == KNOWN


def is_estimated(label: str) -> bool:
    """Whether it is neither."""
    return not (is_identity(label) or is_known(label))
