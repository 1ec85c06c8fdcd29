"""Whether a census has as many units as it should: against the weights, and against itself."""

from __future__ import annotations

from itertools import chain

import numpy as np
import pandas as pd

from bayessae.data.census.linking import row_hashes
from bayessae.data.census.places import Census, Places
from bayessae.data.census.store import Cells
from bayessae.data.observations import Survey, UnitSurvey
from bayessae.errors import Rank, counted, listing, warn
from bayessae.numerics.arrays import Array

_APART, _STANDARD_ERRORS = 1.2, 4
_OTHER_SCALE = 20  # Weights that are so many times off were rescaled, which means do not feel.
# An area is listed twice if it has so many different units, nearly all of them an even number of
# times, and this share of them just twice.
_FEWEST_KINDS, _EVEN, _TWICE = 30, 0.95, 0.3


def weights_over_census(survey: Survey, places: Places, units: Array) -> float | None:
    """The sum of the weights over the areas' `units`, or 1 if chance explains the difference.

    Weights may expand to the sampled areas alone, or to the others too. Normalised ones give None.
    """
    if not isinstance(survey, UnitSurvey) or not survey.sampling.weights_expand:
        return None
    design, unit_area = survey.sampling, places.unit_area
    absent = {survey.areas[i] for i in np.unique(survey.area[unit_area < 0])}
    is_covered = np.array([area not in absent for area in design.areas])[design.area]
    totals = np.bincount(design.psu, design.weights * is_covered)
    total, totals = totals.sum(), totals[totals > 0]
    nearest = np.clip(total, units[np.unique(unit_area[unit_area >= 0])].sum(), units.sum())
    is_far = max(total / nearest, nearest / total) > _APART
    is_sure = abs(total - nearest) > _STANDARD_ERRORS * totals.std() * np.sqrt(len(totals))
    return float(total / nearest) if is_far and is_sure else 1


def weights_in_words(survey: Survey, units: float) -> str:
    """A sentence, if the weights bear out that so many units are too many."""
    if not isinstance(survey, UnitSurvey) or not survey.sampling.weights_expand:
        return ""
    share = np.asarray(survey.sampling.weights).sum() / units
    part = "about half" if abs(share - 0.5) < 0.05 else f"{share:.0%}"
    return f"The weights add up to {part} of the population. " if share < 1 / _APART else ""


def warn_of_size(survey: Survey, census: Census, *, has_totals: bool) -> list[str]:
    """Means do not depend on the areas' sizes, so this matters only to totals."""
    places, table = census.places, census.table.name
    said = _warn_of_duplicates(survey, census) if has_totals and census.has_units else []
    units = np.bincount(places.group_area, census.size_power(0))
    units += census.observed * np.bincount(places.unit_area + 1, minlength=len(units) + 1)[1:]
    ratio = weights_over_census(survey, places, units) if census.sized else None
    if ratio is None or ratio == 1 or not (has_totals or 1 / _OTHER_SCALE < ratio < _OTHER_SCALE):
        return said
    message = (
        f"The weights {survey.weights_column!r} add up to {ratio:.2g} times the units of {table}, "
        "whose count gives every size and total. Look for rows that count twice in either table, "
        "such as totals or stacked imputations, and check that both tables cover the same units. "
        "If the weights are merely on another scale, nothing is wrong."
    )
    rank = Rank.WRONG if has_totals else Rank.MINOR
    return [*said, warn(message, rank, size=max(ratio, 1 / ratio) - 1)]


def _warn_of_duplicates(survey: Survey, census: Census) -> list[str]:
    """Areas in which every record has its double."""
    places, batches = census.places, iter(census.store)
    is_counted = census.observed & (places.unit_group >= 0)
    sample = Cells(places.unit_group, 1.0 * is_counted, survey.x, survey.household_size)
    parts = [
        (row_hashes(cells.group, cells.traits), places.group_area[cells.group], cells.units)
        for cells in chain([sample.take(is_counted)], batches)
    ]
    hashes, area, units = map(np.concatenate, zip(*parts, strict=True))
    kind, distinct = pd.factorize(hashes)
    copies, of_kind = np.bincount(kind, units), np.empty(len(distinct), dtype=int)
    of_kind[kind] = area
    kinds, even, twice = (
        np.bincount(of_kind, (copies > 0) & chosen, len(places.areas))
        for chosen in (True, copies % 2 == 0, copies == 2)
    )
    is_doubled = (kinds >= _FEWEST_KINDS) & (even >= _EVEN * kinds) & (twice >= _TWICE * kinds)
    if not is_doubled.any():
        return []
    names = listing((places.areas[i] for i in np.flatnonzero(is_doubled)), 5)
    message = (
        f"In {counted(is_doubled.sum(), 'area')} of {census.table.name} ({names}), every record "
        "has a duplicate, as when a file is appended to itself. Those units then count twice in "
        "every size and total. Keep each unit once."
    )
    return [warn(message, Rank.FAULT, size=1)]
