"""The structures for space and time that take options, as users name them."""

import math
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from numbers import Real
from typing import Any

import numpy as np

from dask_anorm._api.common.checks import check_word, whole_number
from dask_anorm._api.model.structures import DimLabels, Structure
from dask_anorm._errors import InputError
from dask_anorm._model.structures import autoregressive, matern
from dask_anorm._model.structures.covariance import Covariance
from dask_anorm._model.structures.diagonal import Diagonal
from dask_anorm._model.structures.heteroscedastic import Heteroscedastic
from dask_anorm._model.structures.identity import Identity
from dask_anorm._model.structures.parametric import Parametric


class _Correlation(Structure):
    """A correlation to be estimated, perhaps with a variance for each label."""

    variances: bool

    def _start(self, labels: DimLabels) -> Parametric:
        raise NotImplementedError

    def _build(self, labels: DimLabels) -> Covariance:
        if labels.size == 1:
            return Identity(1)
        return Heteroscedastic(self._start(labels)) if self.variances else self._start(labels)

    def _example(self, labels: DimLabels, random: np.random.Generator) -> Covariance:
        if labels.size == 1:
            return Identity(1)
        start = self._start(labels)
        made_up = start.moved(random.uniform(0.1, 0.6, start.n_params))
        variances = Diagonal.example(labels, random).variances
        return Heteroscedastic(made_up, variances) if self.variances else made_up


def _check_flags(**flags: Any) -> None:
    for name, value in flags.items():
        if not isinstance(value, bool | np.bool_):
            raise InputError(f"{name} is True, to estimate it, or False; not {value!r}.")


@dataclass(frozen=True)
class Matern(_Correlation):
    """A correlation that falls with distance, to be estimated.

    Two different labels have the correlation (1 - nugget) f(distance / range). `Fit.parameters`
    has `range`, and `nugget`, `smoothness` and `variances` where they are estimated.

    Parameters
    ----------
    smoothness : float or None, default 0.5
        f(u) is exp(-u) at 0.5, (1 + u) exp(-u) at 1.5, and exp(-u^2) at infinity. None estimates
        it, between 0.1 and 10.
    coords : str or list of str, optional
        Coordinates along the dim. By default its own labels. Dates count in days.
    metric : {"euclidean", "sphere"}
        "sphere" takes a longitude and a latitude in degrees, and measures chords in km.
    period : float, optional
        After which the first coordinate wraps, such as 360 for longitudes. Distances along it
        are then chords of that circle.
    nugget : bool, default False
        Whether to estimate a share of the variance that no two labels have in common.
    variances : bool, default False
        Whether each label has a variance of its own.

    References
    ----------
    Stein, M. L. (1999). Interpolation of Spatial Data. Springer.

    Examples
    --------
    >>> import dask_anorm as an
    >>> y = an.ArrayNormal(0, {"km": an.AR1(0.8)}, sizes={"km": range(20)}).sample(200, seed=0)
    >>> fit = an.fit(y, replicates="replicate", cov={"km": an.Matern(0.5)})
    >>> 4 < float(fit.parameters["km"]["range"]) < 5  # exp(-1 / 4.48) is 0.8
    True
    """

    smoothness: float | None = 0.5
    _: KW_ONLY
    coords: str | Sequence[str] | None = None
    metric: str = "euclidean"
    period: float | None = None
    nugget: bool = False
    variances: bool = False
    _kind = matern.Matern

    def __post_init__(self) -> None:
        check_word(self.metric, "metric", ("euclidean", "sphere"))
        _check_flags(nugget=self.nugget, variances=self.variances)
        for name, most in (("smoothness", 50), ("period", math.inf)):
            value: Any = getattr(self, name)
            number = isinstance(value, Real) and not isinstance(value, bool)
            if value is not None and not (
                number and (0 < value < most or (most == 50 and value == math.inf))
            ):
                limits = "above 0 and under 50, infinity" if most == 50 else "above 0"
                raise InputError(f"{name} must be a number {limits}, or None; not {value!r}.")
        names = [self.coords] if isinstance(self.coords, str) else self.coords
        if names is not None and not (
            isinstance(names, list | tuple)
            and names
            and all(isinstance(each, str) for each in names)
        ):
            raise InputError(
                f"coords must name coordinates, such as ('lon', 'lat'), not {names!r}."
            )
        if self.metric == "sphere" and (len(names or ()) != 2 or self.period is not None):
            raise InputError("metric='sphere' takes coords=(longitude, latitude), and no period.")

    @property
    def _form(self) -> matern.Form:
        names: Any = [self.coords] if isinstance(self.coords, str | None) else list(self.coords)
        smoothness, period = (
            None if x is None else float(x) for x in (self.smoothness, self.period)
        )
        return matern.Form(smoothness, names, self.metric, period, bool(self.nugget))

    @property
    def _label(self) -> str:
        return self._form.label + ":variances" * bool(self.variances)

    def _start(self, labels: DimLabels) -> Parametric:
        return matern.Matern.of(self._form, labels)


@dataclass(frozen=True)
class Autoregressive(_Correlation):
    """A stationary AR(p), to be estimated. It needs no matrix, however long the dim.

    The labels must be whole steps apart. `Fit.parameters` has `phi`, along the dim `lag`.

    Parameters
    ----------
    order : int, default 1
        The number p of earlier entries on which each is regressed.
    variances : bool, default False
        Whether each label has a variance of its own.

    Examples
    --------
    >>> import dask_anorm as an
    >>> y = an.ArrayNormal(0, {"day": an.AR1(0.8)}, sizes={"day": 5000}).sample(seed=0)
    >>> phi = an.fit(y, cov={"day": an.Autoregressive(2)}).parameters["day"]["phi"]
    >>> abs(phi.values.round(1))
    array([0.8, 0. ])
    """

    order: int = 1
    _: KW_ONLY
    variances: bool = False
    _kind = autoregressive.Autoregressive

    def __post_init__(self) -> None:
        whole_number(self.order, "order", 1)
        _check_flags(variances=self.variances)

    @property
    def _label(self) -> str:
        return f"{self._kind.name}:{self.order}" + ":variances" * bool(self.variances)

    def _start(self, labels: DimLabels) -> Parametric:
        if self.order >= labels.size:
            raise InputError(f"{labels.size} labels allow an order of at most {labels.size - 1}.")
        return self._kind(int(self.order), autoregressive.whole_times(labels))


def from_text(text: str) -> Structure | None:
    """NAME:OPTION:..., as on the command line and in summaries. None for another name."""
    name, *words = text.split(":")
    if name not in ("matern", "ar"):
        return None
    given: dict[str, Any] = {}
    try:
        for key, _, value in (word.partition("=") for word in words):
            if key in ("nugget", "variances") and not value:
                given[key] = True
            elif key == "sphere":
                given["metric"] = key
            elif value:
                given[key] = value.split("+") if key == "coords" else float(value)
            elif name == "ar":
                given["order"] = int(key)
            else:
                given["smoothness"] = None if key == "free" else float(key)
        return Autoregressive(**given) if name == "ar" else Matern(**given)
    except InputError:
        raise
    except (TypeError, ValueError):
        raise InputError(
            f"{text!r} is not understood. The forms are ar:ORDER[:variances] and "
            "matern[:SMOOTHNESS or :free][:coords=X+Y][:sphere][:period=P][:nugget][:variances]."
        ) from None
