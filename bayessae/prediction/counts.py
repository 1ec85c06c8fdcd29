"""Numbers of poor, which are predicted as rates and then multiplied by the population."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from bayessae.indicators import Indicator
from bayessae.prediction.target import Target
from bayessae.results.estimates import Estimates, make_table


class Counts:
    """`predicted` has a rate in place of each count, unless that rate was asked for too."""

    def __init__(self, asked: tuple[Indicator, ...]) -> None:
        self._asked, self._column = asked, list[int]()
        predicted = [one for one in asked if not one.counts]
        for one in asked:
            same = (
                j
                for j, other in enumerate(predicted)
                if other is one or (one.counts and other.definition == one.definition)
            )
            self._column.append(column := next(same, len(predicted)))
            if column == len(predicted):
                predicted.append(replace(one, counts=False))
        self.predicted = tuple(predicted)

    def as_asked(self, result: Estimates, target: Target) -> Estimates:
        if not any(counts := [one.counts for one in self._asked]):
            return result
        rows = (
            np.arange(len(result.table)).reshape(-1, len(self.predicted))[:, self._column].ravel()
        )
        index = target.index(self._asked)
        factor = np.where(np.resize(counts, len(rows)), index["N"], 1)
        estimate, mse, lower, upper = (
            result.table[["estimate", "mse", "lower", "upper"]].to_numpy()[rows].T
        )
        terms = result.terms
        if terms is not None:
            terms = terms.iloc[rows].reset_index(drop=True).assign(indicator=index["indicator"])
        return replace(
            result,
            table=make_table(
                index, estimate * factor, mse * factor**2, lower * factor, upper * factor
            ),
            terms=terms,
            draws=None if result.draws is None else result.draws[:, rows] * factor,
        )
