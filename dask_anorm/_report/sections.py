"""What a report says, in order: the verdict, the figures, the estimates and the diagnostics."""

import warnings
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import xarray as xr

from dask_anorm._api.common.display import Overview
from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._errors import AnormWarning, InputError
from dask_anorm._model.structures import registry
from dask_anorm._plots import forests, lettering
from dask_anorm._plots.correlations import eigen_panels, heat_maps
from dask_anorm._plots.matrices import Correlations, correlated_dims, matrices
from dask_anorm._report import diagnostics, fields, page
from dask_anorm._report.verdict import Verdict

_FEW_ROWS, _MOST_ROWS = 15, 50


def report(survey: Survey, verdict: Verdict, title: str | None) -> str:
    """The page for a fit, a factor fit or a posterior."""
    result = survey.result
    parts, found = result._overview(), result._diagnostics()
    summary, cautions = diagnostics.summarised(found)
    what = lettering.quantity(survey.name or "an array", survey.attrs, "A model of")
    sizes = " \N{MULTIPLICATION SIGN} ".join(f"{dim} ({m:,})" for dim, m in result.sizes.items())
    blocks = [
        page.paragraph(f"{parts.heading}. The data runs over {sizes}."),
        page.box(verdict.outcome, verdict.headline, verdict.words),
        *map(page.warning, [*found.cautions, *cautions, *parts.notes]),
        page.folded("Every check", verdict.evidence),
        *_effects(result),
        *fields.maps(survey),
        *fields.decay(survey),
        *_model(result, parts, found.draws is not None),
        *_mean(result),
        *_intervals(result),
    ]
    structured = [dim for dim, name in result.structures.items() if not registry.is_identity(name)]
    if along := [x for dim in structured if result.sizes[dim] > 1 for x in _of_dim(survey, dim)]:
        blocks += [page.heading("Covariances"), *along]
    blocks += [page.heading("Diagnostics"), *diagnostics.of_passes(found)]
    if found.draws is not None:
        blocks += diagnostics.of_chains(found.draws, summary)
    return page.page(title or what, filter(None, blocks))


def _model(result: Any, parts: Overview, sampled: bool) -> Iterator[str]:
    yield page.heading("Model")
    yield page.paragraph(
        f"{result._assumptions()} Along a dim, a free mean differs for each label and a constant "
        "one is shared; with an identity covariance, labels are independent."
    )
    yield page.table(parts.dims[0], parts.dims[1:])
    yield page.heading("Estimates")
    if sampled:
        yield page.paragraph(
            "Estimates are posterior means: averages of the draws. Any maps and curves above are "
            "of the model that has those values."
        )
    if units := result.attrs.get("units"):
        yield page.paragraph(f"Means are in {units}, and variances in {lettering.squared(units)}.")
    yield page.table(["figure", "value", "meaning"], parts.figures)


def _noted(compute: Callable[[], Any]) -> tuple[Any, list[str]]:
    """A value, or None if it is refused; and the refusal or any warnings, as blocks."""
    with warnings.catch_warnings(record=True) as raised:
        warnings.simplefilter("always", AnormWarning)
        try:
            value = compute()
        except InputError as refusal:
            return None, [page.paragraph(str(refusal))]
    notes = (str(each.message) for each in raised if each.category is AnormWarning)
    return value, [page.warning(each) for each in dict.fromkeys(notes)]


def _effects(result: Any) -> Iterator[str]:
    table, notes = _noted(result._effects)
    if table is None:
        yield from notes
        return
    yield page.heading("Effects")
    if (aliased := table["estimate"].isna()).any():
        names = ", ".join(map(lettering.printable, table.index[aliased]))
        yield page.paragraph(f"Left out, since the rest of the mean already has them: {names}.")
    if (table := table[~aliased]).empty:
        return
    caption = (
        "The change in the mean for one unit of each term, with its 95% interval. Where a bar "
        "crosses 0, the data does not settle the sign."
    )
    yield page.figure(forests.forest_panels, forests.effects(result, table), caption)
    each = zip(forests.effect_rows(table), table.itertuples(), strict=True)
    rows = [
        [*_cells(row), f"{x.std_error:.3g}", f"{x.df:.4g}", f"{x.p_value:.2g}"] for row, x in each
    ]
    shown = page.table(["term", "estimate", "95% interval", "standard error", "df", "p"], rows)
    yield shown if len(rows) <= _FEW_ROWS else page.folded(f"All {len(rows):,} terms", [shown])
    yield from notes


def _cells(row: forests.Row) -> list[str]:
    return [row.name, f"{row.estimate:.4g}", f"{row.lower:.4g} to {row.upper:.4g}"]


def _intervals(result: Any) -> Iterator[str]:
    groups, notes = _noted(lambda: forests.intervals(result))
    if groups or notes:
        yield page.heading("Intervals")
    elif hasattr(result, "uncertainty"):
        yield page.paragraph(
            "The covariances have no intervals. For those, fit with --uncertainty, or call "
            "fit.uncertainty(y) before the report is made."
        )
    if groups:
        caption = "Estimates with their 95% intervals."
        yield page.figure(forests.forest_panels, groups, caption)
        rows = ([*_cells(row), group.label] for group in groups for row in group.rows)
        yield page.folded(
            "As numbers", [page.table(["quantity", "estimate", "95% interval", ""], rows)]
        )
    yield from notes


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
    errors, notes = _noted(lambda: result.standard_errors.transpose(*values.dims).values)
    errors = np.full(values.shape, np.nan) if errors is None else errors
    yield page.paragraph("The coefficients of the mean, by generalised least squares:")
    labels = [_labels(values, dim) for dim in values.dims]
    numbers = values.values
    rows = (
        [*(each[k] for each, k in zip(labels, at, strict=True)), f"{v:.5g}", f"{errors[at]:.3g}"]
        for at, v in np.ndenumerate(numbers)
    )
    yield page.table([*values.dims, "coefficient", "standard error"], rows)
    yield from notes


def _labels(owner: xr.DataArray | xr.Dataset, dim: Hashable) -> list[str]:
    return lettering.texts(owner.indexes.get(dim), np.arange(min(owner.sizes[dim], _MOST_ROWS)))


def _of_dim(survey: Survey, dim: Hashable) -> Iterator[str]:
    result = survey.result
    yield page.heading(f"Along {dim}", 3)
    covariance, known = result._covariance(dim), "This covariance was given, not estimated."
    yield page.paragraph(covariance.description if result._is_estimated(dim) else known)
    if dim in result.parameters:
        yield from _parameters(result.parameters[dim], dim)
    if dim in correlated_dims(result):
        blocks = _matrix(survey, dim)
        mapped = survey.places is not None and dim in survey.places.dims  # the maps say it better
        yield from [page.folded("The matrix of correlations", blocks)] if mapped else blocks


def _matrix(survey: Survey, dim: Hashable) -> Iterator[str]:
    result, cov = survey.result, survey.cov
    (along,), covariance = matrices(result, [dim]), result._covariance(dim)
    yield page.figure(
        heat_maps,
        [along],
        "The correlation of two cells that differ only along this dim"
        + ", on average over the others" * (dim in cov.loadings)
        + ", in the separable part alone" * (cov.patterns is not None or cov.noise > 0)
        + ": red where they move together, blue where they move apart.",
    )
    if covariance.scalars() and not covariance.is_penalised:
        return  # they say all there is to say
    yield page.paragraph("The strongest correlations in that plot:")
    yield page.table([dim, "with", "correlation"], _strongest(along))
    yield page.figure(
        eigen_panels,
        [along],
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
        rows = (
            [label, *(f"{each[k]:.4g}" for each in columns.values())]
            for k, label in enumerate(_labels(parameters, dim))
        )
        shown, few = page.table([dim, *columns], rows), parameters.sizes[dim] <= _FEW_ROWS
        part = f": the first {_MOST_ROWS} of {parameters.sizes[dim]:,}"
        title = "The values for each label" + part * (parameters.sizes[dim] > _MOST_ROWS)
        yield shown if few else page.folded(title, [shown])


def _strongest(along: Correlations) -> Iterator[list[str]]:
    rows, columns = np.triu_indices(len(along.matrix), 1)
    values = along.matrix[rows, columns]
    for k in np.argsort(-np.abs(values), kind="stable")[: forests.STRONGEST]:
        yield [along.labels[rows[k]], along.labels[columns[k]], f"{values[k]:.3f}"]
