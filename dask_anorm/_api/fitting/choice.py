"""Which variant of the model the arguments ask for."""

from typing import Any

import numpy as np

from dask_anorm._api.common.checks import check_word, whole_number
from dask_anorm._api.fitting.noise import Noisy
from dask_anorm._api.fitting.patterns import Patterned
from dask_anorm._api.fitting.regression import Regression
from dask_anorm._api.fitting.student import Student
from dask_anorm._api.fitting.variant import PosteriorMode, Shrinking, Variant
from dask_anorm._api.model.specification import Specification
from dask_anorm._errors import InputError
from dask_anorm._inference.mle.shrinkage import shrunk_modes


def chosen_variant(
    spec: Specification,
    prior: Any = None,
    noise: Any = False,
    patterns: Any = 0,
    family: Any = "normal",
    reml: Any = False,
) -> Variant:
    """No two departures from the paper's model go together, but covariates and REML take noise."""
    if not isinstance(reml, bool | np.bool_):
        raise InputError(f"reml is True or False, not {reml!r}.")
    if not isinstance(noise, bool | np.bool_):
        raise InputError(f"noise is True or False, not {noise!r}. Its variance is estimated.")
    check_word(family, "family", ("normal", "student"))
    shrunk = shrunk_modes(spec.model, spec.model.covariances)
    asked = {
        "'shrunk'": bool(shrunk) and Shrinking(),
        "`prior`": prior is not None and PosteriorMode(prior),
        "noise=True": noise and Noisy(),
        "`patterns`": whole_number(patterns, "patterns", 0) and Patterned(int(patterns)),
        "family='student'": family == "student" and Student(),
    }
    variants = {name: each for name, each in asked.items() if isinstance(each, Variant)}
    if len(variants) > 1:
        raise InputError(f"{' and '.join(variants)} do not go together. Choose one of them.")
    if spec.covariates is None and not reml:
        return next(iter(variants.values()), Variant())
    if variants and not noise:
        own = "reml=True" if spec.covariates is None else "`covariates`"
        raise InputError(
            f"{own} and {next(iter(variants))} do not go together. Choose one of them."
        )
    return Regression(bool(noise), bool(reml))
