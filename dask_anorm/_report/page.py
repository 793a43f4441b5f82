"""The frame of a report, and its blocks. Each function takes plain text and escapes it."""

import io
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from dask_anorm import __version__
from dask_anorm._api.common import display
from dask_anorm._extras import require

# The page runs nothing and fetches nothing, and tells the browser so.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 60rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { margin-bottom: 0; line-height: 1.2; }
h2 { margin-top: 2.5rem; border-bottom: 2px solid #d8dde3; }
.table { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.25rem 1.5rem 0.25rem 0; border-bottom: 1px solid #e6e9ed; }
.warning { border-left: 4px solid #c4621b; background: #fdf3e9; padding: 0.5rem 1rem; }
figure { margin: 1.5rem 0; break-inside: avoid; }
figure svg { max-width: 100%; height: auto; }
figcaption, footer { color: #505a66; font-size: 0.92rem; }
footer { margin-top: 3rem; }
"""
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])


def page(title: str, blocks: Iterable[str]) -> str:
    """A whole document."""
    body = "\n".join(blocks)
    return f"""<!doctype html>
<html lang="en">
<head>
<meta charset="utf-8">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="viewport" content="width=device-width, initial-scale=1">
<title>{escape(title)}</title>
<style>{_STYLE}</style>
</head>
<body>
<h1>{escape(title)}</h1>
{body}
<footer>Made by dask-anorm {__version__}. The model is that of P. D. Hoff (2011), Separable
covariance arrays via the Tucker product, with applications to multivariate relational data.
</footer>
</body>
</html>
"""


def heading(text: str, level: int = 2) -> str:
    """The start of a section."""
    return f"<h{level}>{escape(text)}</h{level}>"


def paragraph(text: str) -> str:
    """An explanation."""
    return f"<p>{escape(text)}</p>"


def warning(text: str) -> str:
    """What must be known before the results are trusted."""
    return f'<p class="warning" role="note">{escape(text)}</p>'


def table(header: Sequence[Any], rows: Iterable[Sequence[Any]]) -> str:
    """A table, which scrolls if it is wide."""
    return f'<div class="table">{display.html_table(header, rows)}</div>'


def figure(draw: Callable[[Any, Any], None], content: Any, caption: str) -> str:
    """A plot as SVG, whose labels stay text that can be searched and copied."""
    matplotlib = require("matplotlib", "plot", "A report")
    from matplotlib.figure import Figure

    with matplotlib.rc_context({"svg.fonttype": "none", "text.usetex": False}):
        drawn, text = Figure(), io.StringIO()
        draw(drawn, content)
        drawn.savefig(text, format="svg", dpi=150, metadata=_NO_METADATA)
    svg = "<svg" + text.getvalue().partition("<svg")[2]
    return f"<figure>{svg}<figcaption>{escape(caption)}</figcaption></figure>"
