"""The value of one covariate of a formula, such as `log(dose)` or `C(site, "north")`.

Names, numbers, operators and the functions listed here are interpreted from the syntax tree. Only
the user's own Python may hold anything else, which is then evaluated.
"""

import ast
import math
import operator
import re
import sys
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from dask_anorm._errors import InputError

_FUNCTIONS: dict[str, Callable[..., Any]] = {
    name: getattr(np, name)
    for name in ("abs", "sqrt", "exp", "log", "log2", "log10", "log1p", "sin", "cos", "tan")
}
_TRANSFORMS = ("I", "C", "center", "scale", *_FUNCTIONS)
OF_DATES = ("year", "quarter", "season", "month", "day", "dayofyear", "dayofweek", "hour")
_OPERATORS: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.FloorDiv: operator.floordiv,
    ast.Mod: operator.mod,
    ast.Pow: operator.pow,
    ast.USub: operator.neg,
    ast.UAdd: operator.pos,
}
_COMPARISONS: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}
ALLOWED = f"names, numbers, arithmetic, comparisons, pi, and {', '.join(_TRANSFORMS)}"


class Categorical(NamedTuple):
    """What `C` gives."""

    values: Any
    reference: Any = None


class NotPlainError(Exception):
    """The expression has more than is interpreted."""


def callers_names() -> dict[str, Any]:
    """The variables where the package was called."""
    frame: Any = sys._getframe()
    while frame.f_back and frame.f_globals.get("__name__", "").partition(".")[0] == "dask_anorm":
        frame = frame.f_back
    return {**frame.f_globals, **frame.f_locals}


def in_days(values: xr.DataArray) -> xr.DataArray:
    """Dates as days since 1970, durations as days, and anything else as it is."""
    first = values.values.flat[0] if values.dtype.kind == "O" and values.chunks is None else None
    if hasattr(first, "calendar"):
        import cftime

        return values.copy(data=cftime.date2num(values.values, "days since 1970-01-01") * 1.0)
    if values.dtype.kind == "M":
        values = values - np.datetime64("1970-01-01")
    return values / np.timedelta64(1, "D") if values.dtype.kind == "m" else values


class Expression:
    """It is a name, whatever its characters, if it is `plain`."""

    def __init__(self, text: str, plain: bool) -> None:
        self.text, self._quoted = text, dict[str, str]()

        def identifier(name: str) -> str:
            self._quoted[key := f"_quoted_{len(self._quoted)}"] = name
            return key

        source = identifier(text) if plain else re.sub("`(.*?)`", lambda m: identifier(m[1]), text)
        try:
            self._tree = ast.parse(source.strip(), mode="eval")
        except (SyntaxError, ValueError, RecursionError) as error:
            raise InputError(f"The covariate {text!r} cannot be parsed: {error}.") from error

    @property
    def names(self) -> list[str]:
        """All that it mentions, and does not bind itself."""
        nodes = list(ast.walk(self._tree))
        bound = {each.arg for each in nodes if isinstance(each, ast.arg)}
        bound |= {x.id for x in nodes if isinstance(x, ast.Name) and isinstance(x.ctx, ast.Store)}
        found = (each.id for each in nodes if isinstance(each, ast.Name) and each.id not in bound)
        return list(dict.fromkeys(self._quoted.get(name, name) for name in found))

    @property
    def variables(self) -> list[str]:
        """Those of them that it does not call."""
        calls = (each.func for each in ast.walk(self._tree) if isinstance(each, ast.Call))
        called = {each.id for each in calls if isinstance(each, ast.Name)}
        return [name for name in self.names if name not in called]

    def value(
        self, arrays: Mapping[str, Any], constants: list[float], code: Mapping[str, Any] | None
    ) -> Any:
        """`center` and `scale` use the `constants` in turn, and append those that are lacking.

        `code` has the further names of the user's own Python, if that is what this is.
        """
        try:
            with np.errstate(all="ignore"):  # what is not finite is named later
                return self._value(arrays, constants, code)
        except (InputError, NotPlainError):
            raise
        except Exception as error:  # the user's own code may raise anything
            raise InputError(
                f"The covariate {self.text!r} cannot be computed: {type(error).__name__}: {error}"
            ) from error

    def _value(
        self, arrays: Mapping[str, Any], constants: list[float], code: Mapping[str, Any] | None
    ) -> Any:
        names = {key: arrays[name] for key, name in self._quoted.items() if name in arrays}
        names, before = {**arrays, **names}, len(constants)
        try:
            if code:  # which may have another meaning for one of the listed names
                raise NotPlainError
            return _interpreted(self._tree.body, names, _transforms(constants))
        except NotPlainError:
            if code is None:
                raise
        del constants[before:]
        names = {"np": np, "pi": math.pi, **_transforms(constants), **code, **names}
        return eval(compile(self._tree, "<formula>", "eval"), names)


def is_listed(name: str) -> bool:
    """Whether a formula knows this name by itself."""
    return name in (*_TRANSFORMS, "np", "pi")


def _transforms(constants: list[float]) -> dict[str, Callable[..., Any]]:
    used = iter(list(constants))

    def constant(compute: Callable[[], Any]) -> float:
        if (value := next(used, None)) is None:
            constants.append(value := float(compute()))
        return value

    def center(values: xr.DataArray) -> xr.DataArray:
        return _numbers(values) - constant(_numbers(values).mean)

    def scale(values: xr.DataArray) -> xr.DataArray:
        return center(values) / constant(lambda: _numbers(values).std(ddof=1))

    return {**_FUNCTIONS, "I": lambda x: x, "C": Categorical, "center": center, "scale": scale}


def _numbers(value: Any) -> Any:
    """In float64, where integers cannot overflow and text cannot be repeated."""
    value = in_days(value) if isinstance(value, xr.DataArray) else np.asarray(value)
    if value.dtype.kind not in "biuf":
        raise TypeError("arithmetic needs numbers")
    return value.astype(np.float64)


def _interpreted(node: ast.AST, names: Mapping[str, Any], functions: Mapping[str, Any]) -> Any:
    def of(part: ast.AST) -> Any:
        return _interpreted(part, names, functions)

    match node:
        case ast.Constant(str() | int() | float() as value):
            return value
        case ast.Name(name) if name in names:
            return names[name]
        case ast.Name("pi") | ast.Attribute(ast.Name("np"), "pi"):
            return math.pi
        case ast.Attribute(ast.Attribute(dates, "dt") | dates, part) if part in OF_DATES:
            return getattr(of(dates).dt, part)
        case ast.UnaryOp(sign, operand) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_numbers(of(operand)))
        case ast.BinOp(left, sign, right) if type(sign) in _OPERATORS:
            return _OPERATORS[type(sign)](_numbers(of(left)), _numbers(of(right)))
        case ast.Compare(left, [sign], [right]) if type(sign) in _COMPARISONS:
            return _COMPARISONS[type(sign)](of(left), of(right))
        case ast.Call(ast.Name("C"), [values, reference], []) | ast.Call(
            ast.Name("C"), [values], [ast.keyword("reference", reference)]
        ):
            return Categorical(of(values), of(reference))
        case ast.Call(ast.Name(name) | ast.Attribute(ast.Name("np"), name), [only], []) if (
            name in functions
        ):
            return functions[name](_numbers(of(only)) if name in _FUNCTIONS else of(only))
    raise NotPlainError
