"""How far a top or bottom code in the response moves each indicator that was asked for."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from bayessae.data.codes import Tally
from bayessae.data.heaps import Heap, heaps_in, topic_of
from bayessae.data.observations import Survey
from bayessae.errors import Rank, listing, warn
from bayessae.indicators import Indicator

# The shares by which a heap must move the areas' values to call for caution, and to withhold them.
_DOUBTFUL, _UNUSABLE = 0.01, 0.05


def warn_of_censoring(survey: Survey, indicators: Iterable[Indicator]) -> list[str]:
    """Reading the survey has warned of each heap. This says which estimates it spoils."""
    said, wanted = [], dict.fromkeys(indicators)
    for k, name in enumerate(survey.responses.names if survey.needs_population else ()):
        for heap in heaps_in(Tally.of(survey.values[:, k], survey.area)):
            moves = {one.plain_name: _move(survey, k, heap, one) for one in wanted}
            if not (moves := {what: size for what, size in moves.items() if size >= _DOUBTFUL}):
                continue
            size = max(moves.values())
            message = (
                f"{heap.in_words(name, survey.table.name)} If it is one, the areas' "
                f"{listing(moves)} may be off by {size:.0%}, which no interval allows for. Get the "
                "uncapped values, or publish indicators that the heap cannot move, such as a "
                "median or a poverty rate short of it."
            )
            rank = Rank.FAULT if size >= _UNUSABLE and not heap.may_be_natural else Rank.WRONG
            said.append(warn(message, rank, topic_of(heap, name), size))
    return said


def _move(survey: Survey, k: int, heap: Heap, indicator: Indicator) -> float:
    """The share by which the areas' direct estimates would change without the cap, on average."""
    if indicator.may_keep_state:  # A user's function is not run once more, so it may have moved.
        return _DOUBTFUL
    values, weights = survey.values[:, k], survey.person_weights
    uncensored = np.where(values == heap.value, heap.uncensored[:, None], values)
    versions, ends = (
        np.vstack([values, uncensored]),
        np.searchsorted(survey.area, range(len(survey.areas) + 1)),
    )
    with np.errstate(all="ignore"):
        by_area = np.array(
            [
                indicator.in_sample(units).compute(
                    versions[:, units], None if weights is None else weights[units]
                )
                for units in map(slice, ends[:-1], ends[1:])
            ]
        )
    as_coded, without_cap = np.nan_to_num([by_area[:, 0], by_area[:, 1:].mean(axis=1)])
    level = max(np.abs(as_coded).sum(), np.abs(without_cap).sum())
    return float(np.abs(without_cap - as_coded).sum() / level) if level else 0
