"""Adding the misfit correction to posterior draws and to empirical best results."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from bayessae.data.observations import UnitSurvey
from bayessae.errors import counted, listing, warn
from bayessae.indicators import MEAN, Indicator, is_mean
from bayessae.numerics.arrays import Array, divide
from bayessae.numerics.seeds import stream
from bayessae.prediction.misfit.gaps import Gaps
from bayessae.prediction.misfit.rare import RareTerm, rare_term
from bayessae.prediction.misfit.sampled import Sampled
from bayessae.prediction.misfit.terms import Term
from bayessae.prediction.misfit.twins import Fitted, Twins
from bayessae.prediction.target import Target

# The uncorrected draws (draws, R, r, indicators), or estimates (R, r, indicators), of a target.
Uncorrected = Callable[[Target, tuple[Indicator, ...]], Array]
_FEW_AREAS = 5


class Correction:
    """For a target's indicators. Means of single values are corrected by area, and then added up.

    A region's quantile or Gini is no sum over its areas, so it is compared with its own sample.
    """

    def __init__(self, fitted: Fitted, target: Target, indicators: tuple[Indicator, ...]) -> None:
        self._target, self._indicators = target, indicators
        survey = fitted.model.survey
        assert isinstance(survey, UnitSurvey)
        self._adds_up = [
            j for j, one in enumerate(indicators) if target.of_regions and one.per_unit
        ]
        self._terms: dict[tuple[int, int], Term | RareTerm] = {}
        for k, slopes in enumerate(survey.design.slopes(fitted.beta[0]).T):
            twins, gaps, made = Twins(fitted, k), dict[bool, Gaps](), dict[int, Term | RareTerm]()
            for j, one in enumerate(indicators):
                if one.family == "custom":
                    continue
                rows = target.areas if j in self._adds_up else target
                if rows.of_regions not in gaps:
                    gaps[rows.of_regions] = Gaps(twins, Sampled(rows, survey))
                # The mean and the total share one term.
                same = -1 if is_mean(one) else j
                if same not in made:
                    given = MEAN if is_mean(one) else one, gaps[rows.of_regions], rows
                    made[same] = rare_term(*given) or Term(*given, _levels(rows, slopes))
                self._terms[k, j] = made[same]

    def draws(self, uncorrected: Uncorrected, seed: int) -> Array:
        """Corrected posterior draws, (draws, R, r, indicators)."""
        target, columns = self._target, dict[int, Array]()
        whole = [j for j in range(len(self._indicators)) if j not in self._adds_up]
        for rows, chosen in ((target.areas, self._adds_up), (target, whole)):
            if chosen:
                drawn = uncorrected(rows, tuple(self._indicators[j] for j in chosen))
                for i, j in enumerate(chosen):
                    columns[j] = self._correct_column(j, rows, drawn[..., i], seed)
        return np.stack([columns[j] for j in sorted(columns)], axis=-1)

    def _correct_column(self, j: int, rows: Target, drawn: Array, seed: int) -> Array:
        one, target, responses = self._indicators[j], self._target, []
        if one.family == "custom":
            return drawn
        for k, values in enumerate(np.moveaxis(drawn / rows.scale(one), -1, 0)):
            # Every indicator takes the same stream, so a total stays its mean times the size.
            term, rng = self._terms[k, j], stream(seed, 7, k, *[1] * (not is_mean(one)))
            values = term.correct_draws(values, rng)
            responses.append(
                term.regional_draws(target, values, rng) if j in self._adds_up else values
            )
        return np.stack(responses, axis=-1) * target.scale(one)

    def values(self, values: Array, estimates: Uncorrected, level: float) -> Array:
        """Corrected EB estimates, MSEs and ends of intervals, from these (4, R, r, indicators)."""
        target, corrected = self._target, values.copy()
        if self._adds_up:
            areas = estimates(target.areas, tuple(self._indicators[j] for j in self._adds_up))
        for (k, j), term in self._terms.items():
            one = self._indicators[j]
            factor = target.scale(one)[:, 0] ** np.array([1, 2, 1, 1])[:, None]
            own = values[:, :, k, j] / factor
            if j in self._adds_up:
                parts = areas[:, k, self._adds_up.index(j)] / target.areas.scale(one)[:, 0]
                corrected[:, :, k, j] = term.regional_values(target, own, parts, level) * factor
            else:
                corrected[:, :, k, j] = term.correct_values(own, level) * factor
        return corrected

    def found(self, k: int, j: int) -> dict[str, Any]:
        """For the misfit table: what the gaps of one response and indicator were."""
        return self._terms[k, j].found if (k, j) in self._terms else {}

    def notes(self) -> list[str]:
        notes = []
        if self._terms:
            notes.append(
                "The estimates and intervals are corrected for the model's misfit to the survey "
                "(robust=True)."
            )
        if own := [repr(one.name) for one in self._indicators if one.family == "custom"]:
            notes.append(
                warn(
                    f"Your own indicator {listing(own)} is not corrected for misfit: its estimates "
                    "and intervals rest on the model's normal errors, and ignore the weights."
                )
            )
        by_area = [j for (_, j) in self._terms if j in self._adds_up or not self._target.of_regions]
        used = [(term.rows_used, j) for (_, j), term in self._terms.items() if j in by_area]
        if used and min(used)[0] < _FEW_AREAS:
            count, j = min(used)
            notes.append(
                warn(
                    f"The correction of {self._indicators[j].name!r} rests on "
                    f"{counted(count, 'area')}, so mostly on its prior. An area needs three "
                    "sampled units to count."
                )
            )
        return notes


def _levels(rows: Target, slopes: Array) -> Array:
    """Each row's mean x'β. A row with nothing to predict gets the others' average."""
    census = rows.census
    totals = rows.by_row((census.nonsampled * (census.mean @ slopes))[None])[0]
    levels, some = divide(totals, rows.nonsampled), rows.nonsampled > 0
    return np.where(some, levels, levels[some].mean() if some.any() else 0)
