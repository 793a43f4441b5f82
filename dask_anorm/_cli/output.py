"""What commands print: results on standard output, and all else on standard error."""

import json
import math
from collections.abc import Mapping
from typing import Any

import click


def note(text: str, quiet: bool = False) -> None:
    """A line of progress."""
    if not quiet:
        click.echo(text, err=True)


def print_json(content: Mapping[Any, Any]) -> None:
    """Print strict JSON, in which NaN and infinities are null."""
    click.echo(json.dumps(_plain(content), allow_nan=False))


def _plain(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _plain(each) for key, each in value.items()}
    if getattr(getattr(value, "dtype", None), "kind", None) in ("b", "i", "u", "f", "U", "O"):
        value = value.tolist()
    if isinstance(value, list | tuple):
        return [_plain(each) for each in value]
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if isinstance(value, bytes):
        return value.decode(errors="replace")
    if value is None or isinstance(value, str | int):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
