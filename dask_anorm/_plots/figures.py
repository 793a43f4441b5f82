"""A new pyplot figure."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

from dask_anorm._extras import require

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def drawn(draw: Callable[["Figure", Any], None], content: Callable[[], Any]) -> "Figure":
    """The content is computed once matplotlib is known to be there. A failure leaves no figure."""
    pyplot = require("matplotlib.pyplot", "plot", "Plotting")
    found = content()
    figure = pyplot.figure()
    try:
        draw(figure, found)
    except BaseException:
        pyplot.close(figure)
        raise
    return figure
