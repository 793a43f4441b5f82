"""What a fit says of the effects of covariates."""

from typing import Any

import pandas as pd

from dask_anorm._api.mle.fitted import Fitted
from dask_anorm._api.results.effects import Effects
from dask_anorm._errors import InputError


class WithEffects(Fitted):
    """`effects` and `test`."""

    _found: Effects | None = None

    @property
    def reml(self) -> bool:
        """Whether `loglik` is the restricted likelihood."""
        return False

    @property
    def effects(self) -> pd.DataFrame:
        """A row for each column of `covariates`, after those of a mean that is free along no dim.

        The columns are `estimate`, `std_error`, Satterthwaite's `df` and `p_value`, as in mmrm;
        the `adjusted_error`, which also counts the error of the covariances; and from that the
        `lower` and `upper` ends of a 95% interval. They are NaN for an aliased effect.
        """
        return self._estimated().table()

    def test(self, *hypotheses: Any, adjusted: bool = False) -> pd.DataFrame:
        """Wald's F tests that some effects, or contrasts of them, are 0.

        Parameters
        ----------
        *hypotheses : str, dict or list
            A term, such as "Sex:age", for all its effects at once; a dict of weights by effect,
            for one contrast; or a list of those, for all at once. By default each term in turn,
            with all the others in the model.
        adjusted : bool, default False
            Whether to count the error of the covariances, as `adjusted_error` does. That matters
            where their parameters are many for the replicates.

        Returns
        -------
        pandas.DataFrame
            A row for each: `F`, `num_df`, Satterthwaite's `df` and `p_value`. A single contrast
            also has the other columns of `effects`.

        Examples
        --------
        >>> import numpy as np
        >>> import dask_anorm as an
        >>> y = np.random.default_rng(0).normal(size=(12, 4))
        >>> arm = {"arm": ("dim_0", list("abc") * 4)}
        >>> fit = an.fit(y, replicates=0, covariates=arm, cov={1: "exchangeable"}, reml=True)
        >>> fit.test("arm", {"arm[T.b]": 1, "arm[T.c]": -1}).df.round(1).to_dict()
        {'arm': 9.0, 'arm[T.b] - arm[T.c]': 9.0}
        """
        return self._estimated().tests(hypotheses, adjusted)

    def _effects(self) -> pd.DataFrame | None:
        return self._found.table() if self._found else None

    def _estimated(self) -> Effects:
        if self._found is None:
            raise InputError(
                "This fit has no effects. Fit with `covariates`; covariates='1' gives those of a "
                "mean that is free along no dim. A free one has `coefficients`."
            )
        return self._found
