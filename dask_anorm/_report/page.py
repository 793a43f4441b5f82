"""The frame of a report, and its blocks. Each function takes plain text and escapes it."""

import io
import warnings
from collections.abc import Callable, Iterable, Sequence
from html import escape
from typing import Any

from dask_anorm import __version__
from dask_anorm._api.common import display
from dask_anorm._extras import require

# The page runs nothing and fetches nothing, and tells the browser so.
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.55 system-ui, sans-serif; color: #1c2128; background: #fff;
       max-width: 58rem; margin: 2.5rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { margin: 0; line-height: 1.2; }
h1 + p { margin-top: 0.4rem; color: #505a66; }
h2 { margin: 3rem 0 1rem; padding-bottom: 0.2rem; border-bottom: 1px solid #d8dde3; }
small { display: block; color: #505a66; font-size: 0.88rem; }
pre { margin: 0.4rem 0; white-space: pre-wrap; font-size: 0.88rem; }
summary { margin: 1rem 0; color: #1f5f99; cursor: pointer; }
.verdict, .warning { border-left: 4px solid #c4621b; background: #fdf3e9; padding: 0.6rem 1rem; }
.verdict { margin: 1.5rem 0 1rem; }
.verdict.passed { border-color: #2e7d4f; background: #edf7f0; }
.verdict.unchecked { border-color: #6b7580; background: #f2f4f6; }
.verdict h2 { margin: 0.4rem 0; border: 0; font-size: 1.25rem; line-height: 1.3; }
.verdict h3 { margin: 1rem 0 0; font-size: 1rem; }
.verdict p, ul { margin: 0.5rem 0; }
ul { padding-left: 1.2rem; }
li + li { margin-top: 0.35rem; }
.table, .wide { overflow-x: auto; }
table { margin: 0.75rem 0; border-collapse: collapse; font-size: 0.92rem; overflow-wrap: normal;
        font-variant-numeric: tabular-nums; width: max-content; max-width: max(100%, 42rem); }
th, td { padding: 0.25rem 1.25rem 0.25rem 0; border-bottom: 1px solid #e6e9ed;
         vertical-align: top; }
figure { margin: 1.5rem 0 2rem; break-inside: avoid; }
svg { display: block; max-width: 100%; height: auto; }
svg text { font-family: system-ui, sans-serif !important; }
.wide svg { min-width: 32rem; }
.tiles { display: grid; gap: 0.75rem 1rem; align-items: start;
         grid-template-columns: repeat(auto-fill, minmax(min(100%, 21rem), 1fr)); }
figcaption, footer { margin-top: 0.4rem; color: #505a66; font-size: 0.92rem; }
footer { margin-top: 3rem; }
"""
_NO_METADATA = dict.fromkeys(["Creator", "Date", "Format", "Type"])
_SETTINGS = {"svg.fonttype": "none", "svg.image_inline": True, "text.usetex": False}

Draw = Callable[[Any, Any], None]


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


def code(text: str) -> str:
    """A line to type."""
    return f"<pre>{escape(text)}</pre>"


def bullets(items: Iterable[tuple[str, str]]) -> str:
    """A list. Each item is a text, and perhaps a remark in small print."""
    rows = (escape(text) + f"<small>{escape(note)}</small>" * bool(note) for text, note in items)
    return f"<ul>{''.join(f'<li>{row}</li>' for row in rows)}</ul>"


def box(outcome: str, title: str, blocks: Iterable[str]) -> str:
    """A verdict, in the colour of its outcome."""
    return f'<section class="verdict {outcome}">{heading(title)}{"".join(blocks)}</section>'


def folded(title: str, blocks: Iterable[str]) -> str:
    """Blocks that open on a click, or nothing if there are none."""
    content = "\n".join(blocks)
    return content and f"<details><summary>{escape(title)}</summary>{content}</details>"


def figure(draw: Draw, content: Any, caption: str) -> str:
    """A plot, which scrolls on a narrow screen rather than shrink beyond reading."""
    return _captioned("wide", _svg(draw, content), caption)


def tiles(draw: Draw, panels: Iterable[Any], caption: str) -> str:
    """A plot of each panel, side by side where there is room."""
    return _captioned("tiles", "".join(_svg(draw, [each]) for each in panels), caption)


def _captioned(layout: str, svg: str, caption: str) -> str:
    words = f"<figcaption>{escape(caption)}</figcaption>"
    return f'<figure><div class="{layout}">{svg}</div>{words}</figure>'


def _svg(draw: Draw, content: Any) -> str:
    """Its labels stay text that can be searched and copied."""
    matplotlib = require("matplotlib", "plot", "A report")
    from matplotlib.figure import Figure

    with matplotlib.rc_context(_SETTINGS), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from font")  # the browser has its own
        drawn, text = Figure(), io.StringIO()
        draw(drawn, content)
        drawn.savefig(text, format="svg", dpi=150, metadata=_NO_METADATA)
    return "<svg" + text.getvalue().partition("<svg")[2]
