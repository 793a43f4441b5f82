"""How a result shows itself, as text and as HTML. Whatever comes from the data is escaped."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from html import escape
from typing import Any

_CELL = 'style="text-align: left"'  # notebooks align cells to the right


@dataclass(frozen=True)
class Overview:
    """A result in plain text."""

    heading: str
    figures: list[tuple[str, str, str]]  # a name, its value, and what it means
    dims: list[list[str]]  # a header, and a row for each dim
    notes: list[str] = field(default_factory=list)

    def lines(self) -> list[str]:
        """All but the notes, as text."""
        figures = [[name, value] for name, value, _ in self.figures]
        return [self.heading, "", *table(figures), "", *table(self.dims)]


class Described(ABC):
    """What has an `Overview`, and so shows itself in a notebook."""

    @abstractmethod
    def _overview(self) -> Overview:
        """It reads no data."""

    def _repr_html_(self) -> str:
        return to_html(self)


def to_html(result: Described) -> str:
    """A fragment that shows an overview."""
    parts = result._overview()
    figures = "".join(
        f'<tr title="{escape(meaning)}">{_cells("th", [name])}{_cells("td", [value])}</tr>'
        for name, value, meaning in parts.figures
    )
    notes = "".join(f"<p>{escape(note)}</p>" for note in parts.notes)
    # The classes keep MathJax from taking labels with "$" for formulas.
    return (
        '<div class="dask-anorm tex2jax_ignore mathjax_ignore">'
        f"<p><strong>{escape(parts.heading)}</strong></p>"
        '<div style="display: flex; flex-wrap: wrap; gap: 2em; align-items: flex-start">'
        f"<table>{figures}</table>{html_table(parts.dims[0], parts.dims[1:])}</div>{notes}</div>"
    )


def html_table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A table of text."""
    body = "".join(f"<tr>{_cells('td', row)}</tr>" for row in rows)
    return f"<table><thead><tr>{_cells('th', header)}</tr></thead><tbody>{body}</tbody></table>"


def _cells(tag: str, values: Iterable[Any]) -> str:
    return "".join(f"<{tag} {_CELL}>{escape(str(value))}</{tag}>" for value in values)


class Text(str):
    """Text that shows as itself at a prompt or in a notebook."""

    def __repr__(self) -> str:
        return str(self)


def table(rows: list[list[str]]) -> list[str]:
    """Lines with their columns aligned."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
