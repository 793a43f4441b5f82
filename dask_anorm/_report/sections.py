"""What a report says: the model, the estimates, each dim, and the diagnostics."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.display import Overview
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._model.structures import registry
from dask_anorm._plots import lettering
from dask_anorm._plots.correlations import eigen_panels, heat_maps
from dask_anorm._plots.patterns import Pattern, correlated_dims, patterns
from dask_anorm._report import diagnostics, page

_MOST_ROWS = 50
_STRONGEST = 5


def report(result: Any, name: str, check: xr.Dataset | None = None) -> str:
    """The page for a fit, a factor fit, or a posterior with or without a predictive check."""
    parts, found = result._overview(), result._diagnostics()
    summary, cautions = diagnostics.summarised(found)
    with warnings.catch_warnings():
        # The browser draws the text, with fonts of its own.
        warnings.filterwarnings("ignore", "Glyph .* missing from font")
        blocks = [
            page.paragraph(f"{parts.heading}."),
        ]
        blocks += map(page.warning, [*found.cautions, *cautions, *parts.notes])
        blocks += _model(result, parts, found.draws is not None)
        if summary is not None:
            blocks += diagnostics.intervals(summary)
        blocks += _mean(result)
        for dim in result.dims:
            if not registry.is_identity(result.structures[dim]) and result.sizes[dim] > 1:
                blocks += _along(result, dim)
        blocks += [page.heading("Diagnostics"), *diagnostics.of_passes(found)]
        if found.draws is not None:
            blocks += diagnostics.of_chains(found.draws, summary, check)
    return page.page(name, blocks)


def _model(result: Any, parts: Overview, sampled: bool) -> Iterator[str]:
    yield page.heading("Model")
    yield page.paragraph(
        f"{result._assumptions()} Along a dim, a free mean differs for each label and a constant "
        "one is shared; with an identity covariance, labels are independent."
    )
    yield page.table(parts.dims[0], parts.dims[1:])
    yield page.heading("Estimates")
    if sampled:
        yield page.paragraph("Estimates here and below are posterior means: averages of the draws.")
    yield page.table(["figure", "value", "meaning"], parts.figures)


def _mean(result: Any) -> Iterator[str]:
    if result._form.known is not None:
        yield page.paragraph("The mean was given, not estimated.")
        return
    values = result.coefficients
    if values.size > _MOST_ROWS or not hasattr(type(result), "standard_errors"):
        extent = ""
        if values.chunks is None and values.size > 1:  # a larger mean stays on disk
            extent = f", from {float(values.min()):.4g} to {float(values.max()):.4g}"
        plural = "s" * (values.size > 1)
        yield page.paragraph(f"The mean has {values.size:,} coefficient{plural}{extent}.")
        return
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", AnormWarning)
        try:
            errors = result.standard_errors.transpose(*values.dims).values
        except InputError as refusal:  # this model has none for this mean
            errors = np.full(values.shape, np.nan)
            warnings.warn(str(refusal), AnormWarning, stacklevel=1)
    yield page.paragraph("The coefficients of the mean, by generalised least squares:")
    labels = [_labels(values, dim) for dim in values.dims]
    numbers = values.values
    rows = (
        [*(each[k] for each, k in zip(labels, at, strict=True)), f"{v:.5g}", f"{errors[at]:.3g}"]
        for at, v in np.ndenumerate(numbers)
    )
    yield page.table([*values.dims, "coefficient", "standard error"], rows)
    yield from (page.warning(str(each.message)) for each in raised)


def _labels(owner: xr.DataArray | xr.Dataset, dim: Hashable) -> list[str]:
    return lettering.texts(owner.indexes.get(dim), np.arange(min(owner.sizes[dim], _MOST_ROWS)))


def _along(result: Any, dim: Hashable) -> Iterator[str]:
    yield page.heading(f"Along {dim}")
    covariance, known = result._covariance(dim), "This covariance was given, not estimated."
    yield page.paragraph(covariance.description if result._is_estimated(dim) else known)
    if dim in result.parameters:
        yield from _parameters(result.parameters[dim], dim)
    if dim not in correlated_dims(result):
        return
    (pattern,) = patterns(result, [dim])
    yield page.figure(
        heat_maps,
        [pattern],
        "The correlation of two cells that differ only along this dim"
        + (", on average over the others" if dim in getattr(result, "ranks", ()) else "")
        + ": red where they move together, blue where they move apart.",
    )
    if covariance.scalars() and not covariance.is_penalised:
        return  # they say all there is to say
    yield page.paragraph("The strongest correlations in that plot:")
    yield page.table([dim, "with", "correlation"], _strongest(pattern))
    yield page.figure(
        eigen_panels,
        [pattern],
        "Left: an eigenvalue well above 1 is a pattern that many labels share. Right: labels "
        "that lie close together take part in the two strongest patterns alike.",
    )


def _parameters(parameters: xr.Dataset, dim: Hashable) -> Iterator[str]:
    columns = {}
    for name, array in parameters.items():
        if not array.ndim:
            yield page.paragraph(f"{name} = {float(array):.4g}")
        elif dim not in array.dims:
            yield page.paragraph(f"{name} = {', '.join(f'{x:.4g}' for x in array.values)}")
        elif array.ndim == 1:
            columns[str(name).replace("_", " ").removesuffix("s")] = array.values
        else:
            columns |= {f"loading {k}": each for k, each in enumerate(array.values.T, 1)}
    if columns:
        if parameters.sizes[dim] > _MOST_ROWS:
            yield page.paragraph(f"The first {_MOST_ROWS} of {parameters.sizes[dim]:,} entries:")
        rows = (
            [label, *(f"{each[k]:.4g}" for each in columns.values())]
            for k, label in enumerate(_labels(parameters, dim))
        )
        yield page.table([dim, *columns], rows)


def _strongest(pattern: Pattern) -> Iterator[list[str]]:
    rows, columns = np.triu_indices(len(pattern.matrix), 1)
    values = pattern.matrix[rows, columns]
    for k in np.argsort(-np.abs(values), kind="stable")[:_STRONGEST]:
        yield [pattern.labels[rows[k]], pattern.labels[columns[k]], f"{values[k]:.3f}"]
