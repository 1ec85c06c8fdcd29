"""The moments of rows' totals under a user's law, summed over the census's own rows.

A cell then costs the same however many units it counts.
"""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
import pandas as pd

from bayessae.data.census.store import Cells
from bayessae.errors import InputError
from bayessae.integration.state import State
from bayessae.laws.law import TotalMoments
from bayessae.numerics.arrays import Array, chunks, divide, sum_by
from bayessae.numerics.seeds import stream
from bayessae.targets.target import Target

_TRIALS, _MOST_ERRORS, _MOST_RATIO = 20_000, 6, 4
_MOST_SKEWNESS = 2


class CellMoments:
    """It first checks, in the world `typical`, that the law's moments are those of its draws."""

    def __init__(self, target: Target, typical: State) -> None:
        self._census, self._design = target.census, target.survey.design
        cells, records = next(self._batches())
        rng, law = stream(0), typical.law
        rows = rng.integers(len(cells.group), size=_TRIALS)
        records = None if records is None else records.iloc[rows].reset_index(drop=True)
        predictor = self._predictors(typical, cells.take(rows))
        mean, variance, *_ = law.moments_of(predictor, records)
        errors = law.draw_jointly(predictor[:, None], rng, records)[:, 0] - mean
        squares, expected = (errors**2).sum(), variance.sum()
        is_biased = abs(errors.sum()) > _MOST_ERRORS * np.sqrt(max(squares, expected))
        # A handful of rare events says little of a variance.
        is_judged = (errors**4).sum() < 0.05 * squares**2
        if is_biased or (
            is_judged and not 1 / _MOST_RATIO <= divide(squares, expected) <= _MOST_RATIO
        ):
            raise InputError(
                f"Your moments give units a mean of {mean.mean():.4g} and a variance of "
                f"{variance.mean():.4g}, but drawn ones have {(errors + mean).mean():.4g} and "
                f"{errors.var():.4g}. Moments must be in the response's own units, also where the "
                "model has a log."
            )

    def _batches(self) -> Iterator[tuple[Cells, pd.DataFrame | None]]:
        if (records := self._census.records) is None:
            return ((cells, None) for cells in self._census.store)
        return iter([(Cells.joined(self._census.store), records)])

    def _predictors(self, state: State, cells: Cells) -> Array:
        return (
            self._design.slopes(state.beta)[..., 0] @ cells.x.T + state.effects[:, cells.group, 0]
        )

    def total_moments(self, target: Target, state: State) -> TotalMoments:
        sums, count = np.zeros((3, len(state.beta), len(target.size))), 0
        for cells, records in self._batches():
            row, size = target.group_row[cells.group], 1 if cells.size is None else cells.size
            for part in chunks(len(state.beta), len(row)):
                own = state.take(part)
                moments = own.law.moments_of(self._predictors(own, cells), records)
                for count, values in enumerate(moments, 1):
                    weighted = values * (cells.units * size**count)
                    sums[count - 1, part] += sum_by(weighted, row, len(target.size))
        mean, variance, third = sums[..., None]
        skewness = divide(third, variance**1.5)
        if count < 3:  # That of a gamma, which keeps a total of positive values positive.
            skewness = divide(2 * np.sqrt(variance), mean).clip(-_MOST_SKEWNESS, _MOST_SKEWNESS)
        return TotalMoments(mean, variance[..., None], skewness)
