"""The result of `validate`."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, check_choice, counted, listing
from bayessae.results.display import Printable, Shown
from comparisons.report.measures import Measure
from comparisons.validation.findings import Standing, findings
from comparisons.validation.scores import PARTS, Average, as_rmse, average
from comparisons.validation.yardstick import Quantity

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True, repr=False, eq=False)
class Validation(Printable):
    """How far models' area estimates lie from the truth, in the indicators' own units.

    `table` has a row for each model and indicator:

    rmse                    the root mean squared error over all the population's areas
    rmse_lower, rmse_upper  the range in which it surely lies
    rmse_sampled            the same in areas that have a sample
    rmse_unsampled          and in areas that have none
    rmse_direct             that of the direct estimates, to set beside `rmse_sampled`
    areas                   how many areas it rests on

    `best` names the model with the lowest errors, and `findings` says in words what they show.

    >>> found.table, found.best, found.findings
    """

    folds: int
    seed: int
    _scores: Mapping[str, Mapping[Quantity, pd.DataFrame]]
    _yardsticks: Mapping[Quantity, pd.DataFrame]
    _measures: Mapping[Quantity, Measure]
    _corrected: Sequence[str]
    _skipped: Sequence[str]  # Why some indicators have no row, and doubts about the variances.

    def _labels(self, quantity: Quantity) -> dict[str, str]:
        several = len({one.response for one in self._yardsticks}) > 1
        return quantity._asdict() if several else {"indicator": quantity.indicator}

    @cached_property
    def table(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"model": name, **self._labels(quantity), **self._row(name, quantity)}
            for name, own in self._scores.items()
            for quantity in own
        )

    def _row(self, name: str, quantity: Quantity) -> dict[str, Any]:
        scores, yardstick = self._scores[name][quantity], self._yardsticks[quantity]
        both = average(scores, yardstick)
        rmse = as_rmse(both.value, yardstick)
        parts = {f"rmse_{one}": average(scores, yardstick, one).value for one in PARTS}
        direct = average(self._of_direct(name, quantity), yardstick, "sampled").value
        return {
            "rmse": rmse,
            "rmse_lower": np.sqrt(max(both.value - both.margin, 0)),
            "rmse_upper": np.sqrt(rmse**2 + both.margin),
            **{column: as_rmse(value, yardstick) for column, value in parts.items()},
            "rmse_direct": np.sqrt(direct),
            "areas": both.areas,
        }

    def _of_direct(self, name: str, quantity: Quantity) -> pd.DataFrame:
        """The direct estimates' own squared errors, where this model has a score."""
        is_scored = self._scores[name][quantity]["sampled"].notna()
        return self._yardsticks[quantity]["variance"].where(is_scored).to_frame("sampled")

    def _less_direct(self, name: str, quantity: Quantity) -> Average:
        gaps = self._scores[name][quantity] - self._of_direct(name, quantity)
        return average(gaps, self._yardsticks[quantity], "sampled")

    def _difference(self, first: str, second: str, quantity: Quantity) -> Average:
        gaps = self._scores[first][quantity] - self._scores[second][quantity]
        return average(gaps, self._yardsticks[quantity])

    def difference(self, first: str, second: str) -> pd.DataFrame:
        """The mean squared error of `first` less that of `second`, paired by area.

        It is `sure` if chance alone would give so large a difference once in 50 times or less.

        >>> found.difference("log", "linear")
        """
        for name in (first, second):
            check_choice("A model's name", name, self._scores)
        shared = [one for one in self._scores[first] if one in self._scores[second]]
        if not shared:
            raise InputError(f"The models {first!r} and {second!r} have no indicator in common.")
        found = {one: self._difference(first, second, one) for one in shared}
        return pd.DataFrame(
            {**self._labels(key), "mse_difference": one.value, "se": one.se, "sure": one.is_sure}
            for key, one in found.items()
        )

    @cached_property
    def best(self) -> str:
        """The model with the smallest errors, which need not be surely so: see `findings`.

        With several indicators, it is the one whose RMSE is least above each one's lowest.
        """
        table = self.table
        lowest = table.groupby([c for c in ("response", "indicator") if c in table])["rmse"]
        excess = np.log(table["rmse"] / lowest.transform("min"))[lowest.transform("size") > 1]
        by_model = excess.fillna(0).groupby(table["model"], sort=False).mean()
        return str(by_model.idxmin() if len(by_model) else table["model"].iloc[0])

    @cached_property
    def findings(self) -> list[str]:
        """What the validation shows, in plain words."""
        said = []
        for quantity, measure in self._measures.items():
            rows = {k: self._row(k, quantity) for k, own in self._scores.items() if quantity in own}
            lowest = min(rows, key=lambda name: rows[name]["rmse"])
            standings = {
                name: Standing(
                    row, self._difference(name, lowest, quantity), self._less_direct(name, quantity)
                )
                for name, row in rows.items()
            }
            said += findings(measure, standings, lowest, is_alone=len(self._scores) == 1)
        return said

    @property
    def notes(self) -> tuple[str, ...]:
        """How it was done."""
        rows = next(iter(self._yardsticks.values()))
        sampled, scored = (
            rows["area"][one].nunique() for one in (rows["n"] > 0, rows["is_scored"])
        )
        notes = [
            f"The errors are those of empirical best estimates before any benchmark, by "
            f"{self.folds} folds with seed {self.seed}. They rest on {scored:,} of "
            f"{counted(sampled, 'sampled area')}."
            + (" The others have too few units or PSUs." if scored < sampled else "")
        ]
        if self._corrected and len(self._scores) > 1:
            names = listing(map(repr, self._corrected))
            notes.append(f"These models are corrected for misfit (robust=True): {names}.")
        return *notes, *self._skipped

    def plot(self) -> Figure:
        """Each model's errors with their range, beside those of the direct estimates.

        >>> found.plot().savefig("validation.png")
        """
        from comparisons.validation.plot import plot_validation

        table = self.table
        return plot_validation(
            {
                measure: table[(table[list(labels)] == pd.Series(labels)).all(axis=1)]
                for quantity, measure in self._measures.items()
                if (labels := self._labels(quantity))
            }
        )

    def _shown(self) -> Shown:
        title = "Errors of the areas' estimates, judged by the survey alone"
        return Shown(title, [self.table], [*self.findings, *self.notes])
