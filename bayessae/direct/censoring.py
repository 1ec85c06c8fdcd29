"""How far a top or bottom code in the response moves each indicator that was asked for."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayessae.data.observations import Survey
from bayessae.data.screening.heaps import Heap, heaps_in
from bayessae.errors import Rank, listing, warn
from bayessae.indicators import Indicator
from bayessae.numerics.arrays import Array

# The shares by which a heap must move the areas' values to call for caution, and to withhold them.
_DOUBTFUL, _UNUSABLE = 0.01, 0.05


def warn_of_censoring(survey: Survey, indicators: Iterable[Indicator]) -> list[str]:
    """Reading the survey has warned of each heap. This says which estimates it spoils."""
    said, wanted = [], dict.fromkeys(indicators)
    for k, name in enumerate(survey.responses.names if survey.needs_population else ()):
        for heap in heaps_in(survey.values[:, k], survey.area):
            moves = {one.plain_name: _move(survey, k, heap, one) for one in wanted}
            if not (moves := {what: size for what, size in moves.items() if size >= _DOUBTFUL}):
                continue
            size = max(moves.values())
            message = (
                f"{heap.in_words(name, survey.table.name)} If it is one, the areas' "
                f"{listing(moves)} may be off by up to {size:.0%}, which no interval allows for. "
                "Get the uncapped values, or publish indicators that the heap cannot move, such "
                "as a median or a poverty rate short of it."
            )
            rank = Rank.FAULT if size >= _UNUSABLE and not heap.may_be_natural else Rank.WRONG
            said.append(warn(message, rank, heap.topic(name), size))
    return said


def _move(survey: Survey, k: int, heap: Heap, indicator: Indicator) -> float:
    """The share by which the areas' direct estimates would change without the cap, on average."""
    if indicator.may_keep_state:  # A user's function is not run once more, so it may have moved.
        return _DOUBTFUL
    versions = np.tile(survey.values[:, k], (1 + len(heap.uncensored), 1))
    versions[1:, heap.rows] = heap.uncensored
    ends, weights = (
        np.searchsorted(survey.area, range(len(survey.areas) + 1)),
        survey.person_weights,
    )

    def in_area(units: slice) -> Array:
        shares = None if weights is None else weights[units]
        return indicator.in_sample(units).compute(versions[:, units], shares)

    with np.errstate(all="ignore"):
        by_area = np.array([in_area(units) for units in map(slice, ends[:-1], ends[1:])])
    as_coded, without_cap = np.nan_to_num([by_area[:, 0], by_area[:, 1:].mean(axis=1)])
    level = max(np.abs(as_coded).sum(), np.abs(without_cap).sum())
    return float(np.abs(without_cap - as_coded).sum() / level) if level else 0
