"""The parts of a report that set the model beside the data: maps and correlograms."""

from collections.abc import Iterator

import numpy as np

from dask_anorm._api.common.geography import find_places
from dask_anorm._api.diagnostics.survey import Survey
from dask_anorm._plots import atlas
from dask_anorm._plots.correlograms import correlogram_panels, correlograms
from dask_anorm._plots.maps import Panel, map_panels
from dask_anorm._report import page

_PATTERNS = 4


def maps(survey: Survey) -> Iterator[str]:
    """All that the result and the data allow, if they have places."""
    if survey.places is None:
        return
    yield page.heading("Maps")
    overview, words = [], []
    if set(survey.places.dims) & set(survey.result.mean.dims):
        overview += atlas.mean(survey)
        words.append("The model's mean.")
    else:
        yield page.paragraph("The model's mean is the same at every place.")
    if survey.given is not None and (holes := _missing(survey)):
        overview += holes
        words.append("The share of each place's values that are missing.")
    if overview:
        if any(np.isnan(each.values).any() for each in overview):
            words.append("Grey places have no data.")
        yield page.tiles(map_panels, overview, " ".join(words))
    std, correlation = atlas.std(survey), atlas.correlation(survey)
    spread = "How far a value typically lies from its mean."
    likeness = "How each place moves with the starred one: red together, blue the opposite way."
    if survey.has_data_maps:
        alike = "If the model is right, the two maps look alike."
        yield page.tiles(map_panels, std, f"{spread} {alike}")
        yield page.tiles(map_panels, correlation, f"{likeness} {alike}")
    else:
        yield page.tiles(map_panels, std + correlation, f"{spread} {likeness}")
    if survey.cov.patterns is not None:
        caption = (
            "The largest patterns, at a typical strength. Each replicate has some amount of each, "
            "of either sign."
        )
        yield page.tiles(map_panels, atlas.patterns(survey, _PATTERNS), caption)


def _missing(survey: Survey) -> list[Panel]:
    """Nothing if each place is either complete or empty."""
    assert survey.given is not None
    if not survey.has_holes or find_places(survey.given.coords) is None:
        return []
    panels = atlas.missing(survey.given, survey.options)
    return panels if np.nan_to_num(panels[0].values).any() else []


def decay(survey: Survey) -> Iterator[str]:
    """Correlation against distance and lag, if any dim has them."""
    if not (found := correlograms(survey)):
        return
    measures = dict.fromkeys(each.pairs.measure for each in found)
    yield page.heading(f"Correlation by {' and '.join(measures)}")
    caption = "How alike two values are, by how far apart they lie, all other labels being equal."
    if survey.has_data:
        caption += " If the model is right, the data's points scatter about its line."
    if any(each.pairs.is_sample for each in found):
        caption += " The pairs of values are a sample."
    yield page.tiles(correlogram_panels, found, caption)
