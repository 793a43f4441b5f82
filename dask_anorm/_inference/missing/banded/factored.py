"""What the factor of one mask gives."""

import functools
import math
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from dask_anorm._inference.missing.banded.factor import Factor
from dask_anorm._inference.missing.banded.remainder import Probes, iterate
from dask_anorm._inference.missing.banded.split import Split
from dask_anorm._inference.missing.banded.traces import traces
from dask_anorm._inference.missing.shared.solver import CGSettings, Terms
from dask_anorm._model.structures.estimated import Estimated

_EPSILON = float(np.finfo(np.float64).eps)
_PROBES_A_DETERMINANT = 4  # in a fit, the error of the scatters' probes matters that much more


class Factored:
    """`starts` holds the solutions for the probes from one pass to the next, if they are kept."""

    def __init__(
        self,
        split: Split,
        mask: np.ndarray,
        settings: CGSettings,
        starts: dict[int, np.ndarray | None] | None,
    ) -> None:
        self.factor, self._starts = Factor(split, mask), {} if starts is None else starts
        self._probes = None if split.banding.exact else Probes(self.factor, settings)
        self._last: tuple[Any, Any] | None = None

    @functools.cached_property
    def order(self) -> np.ndarray:
        """It sorts the holes as they lie in a fibre."""
        return np.argsort(self.factor.cells)

    def once(self, method: Callable[..., Any], *arguments: Any) -> Any:
        """One of the methods, which every block that has this mask will ask for."""
        last, key = self._last, (method, arguments)
        if last is None or last[0] != key:
            last = self._last = key, method(self, *arguments)
        return last[1]

    def move(self, fibres: np.ndarray, tolerance: float) -> tuple[Any, ...]:
        """From the holes' values to their conditional means; the squares left over, and all."""
        factor, weighted = self.factor, self.factor.split.product(fibres)
        residuals = factor.forward(-weighted.take(factor.cells, axis=1))
        if self._probes is None:
            return factor.backward(residuals), 0.0, 0.0
        squares = np.vdot(fibres, weighted)
        del weighted
        found = iterate(factor, residuals, tolerance)
        return found.rows, found.left, float(squares - np.vdot(found.norms, found.lengths))

    def terms(self, estimates: Mapping[int, Estimated]) -> Terms:
        """Of one fibre, with the modes by their number. A key of bytes has a standard error."""
        split, probes, lead = self.factor.split, self._probes, self.factor.split.banding.lead
        sums = traces(self.factor, far := lead in estimates and probes is not None)
        rounding = _EPSILON * sums.inflation * math.prod(each.cancellation for each in split.modes)
        found: Terms = {"log_det": self.factor.log_det, "rounding": rounding}
        scatters = {k: split.of_mode(k, sums.rest) for k in estimates if k != lead}
        if far:
            scatters[lead] = sums.leading.toarray()
        elif lead in estimates:
            band = sums.leading
            found[lead] = estimates[lead].summarise_entries(band.row, band.col, band.data)
        if probes is not None:
            count = max(probes.count // _PROBES_A_DETERMINANT, 2) if far else probes.count
            remainder, variance = probes.log_det(count)
            found["log_det"] += remainder
            found[probes.key.to_bytes(4)] = variance**0.5
            if scatters:
                estimated = probes.scatters(scatters, self._starts.get(probes.key))
                scatters, found["loss"], self._starts[probes.key] = estimated
        return found | {k: estimates[k].summarise(each) for k, each in scatters.items()}

    def variances(self) -> np.ndarray:
        """A fibre of them, and one of their standard errors unless they are exact."""
        rows = [self.factor.variances()] if self._probes is None else self._probes.variances()
        return self.factor.placed(np.array(rows))

    def log_dets(self) -> np.ndarray:
        """Likewise equal shares of log det A, and of its variance."""
        values = [self.factor.log_det]
        if self._probes is not None:
            remainder, variance = self._probes.log_det(self._probes.count)
            values = [values[0] + remainder, variance]
        size = self.factor.split.cells.size
        return np.outer(values, np.full(size, 1 / size))
