"""Whether columns are replicates of the main weights, made by the method that was declared.

A row's *spread* is scale × Σ rscales × (factor − 1)². It is the share of the row's own variance
that the replicates give to a total: 1 under every method, less any finite-population correction,
and 0 for a row that was sure to be drawn.
"""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from contextlib import nullcontext
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayessae.data.columns import row_numbers
from bayessae.data.files.tables import Table
from bayessae.data.replicates import ReplicateWeights, usual_scale
from bayessae.data.sampling import SamplingDesign
from bayessae.errors import InputError, Rank, listing, muted, ranked, warn
from bayessae.numerics.arrays import Array, divide

_TOPIC = "replicate weights"
# Each replicate's total estimates the population, so on average they are near the weights' own.
_MOST_APART = 1.5
# The spreads that are refused, and those that are doubted. Calibration adds a little to a spread,
# and least under a jackknife, whose replicates differ little from the sample.
_TOO_LOW, _LOW, _HIGH_FOR_JACKKNIFE, _HIGH, _TOO_HIGH = 0.1, 0.65, 1.2, 1.4, 1.8
_FEWEST_TO_CENTRE = 8  # Fewer replicates may all lie to one side by chance.
_JACKKNIVES = ("jk1", "jkn")
_NAME_THE_COLUMNS = (
    "Give the replicates as a list, or by a pattern that needs a digit, as 'w[1-9]*' does."
)


class _Fault(NamedTuple):
    message: str
    is_sure: bool


def check_replicates(
    declared: ReplicateWeights, design: SamplingDesign, values: Array, table: Table
) -> list[str]:
    """Refuse what is surely wrong, and warn of what is doubtful. `values` are the model's.

    A saved table opens silently whatever it holds, with the fault among its notes.
    """
    faults = list(_Columns(declared, design, table.name).faults(values))
    if not faults:
        return []
    sure = [fault for fault in faults if fault.is_sure]
    message = " ".join(dict.fromkeys(fault.message for fault in (faults[0], *sure[:1])))
    if sure and not table.is_saved:
        raise InputError(message)
    spoilt = (
        "Direct standard errors may be wrong, and so may a model or a validation built on them."
    )
    with muted() if table.is_saved else nullcontext():
        return [warn(f"{message} {spoilt}", Rank.WRONG, _TOPIC)]


def doubts_about_replicates(notes: Iterable[str]) -> tuple[str, ...]:
    """Those among a survey's notes, for results that rest on its variances and keep no others."""
    return tuple(note for note in ranked(notes) if note.topic == _TOPIC)


class _Columns:
    """The replicate weights of the rows that have a main weight."""

    def __init__(self, declared: ReplicateWeights, design: SamplingDesign, table: str) -> None:
        assert design.replicates is not None and design.weights is not None
        self._declared, self._names = declared, np.array(declared.columns)
        self._main, self._table = design.weights_column, table
        # Rows without a weight come last, so the model's keep their places.
        weighted = np.flatnonzero(design.weights > 0)
        self._replicates, self._weights = design.replicates.take(weighted), design.weights[weighted]
        self._factors, self._spread = self._replicates.factors, self._replicates.spread
        self._rows = pd.Series(self._weights, design.rows[weighted])
        self._totals = self._weights @ self._factors / self._weights.sum()
        # Rows that were sure to be drawn move only by calibration, and say nothing of the method.
        self._moves = self._spread > 1e-9
        if self._moves.any():
            self._moves &= self._spread >= np.quantile(self._spread[self._moves], 0.95) / 5

    def faults(self, values: Array) -> Iterator[_Fault]:
        """Causes come before the signs that they also give."""
        if not self._moves.any():
            yield _Fault(
                f"The replicate weights of {self._table} all equal the main weights "
                f"{self._main!r}, so every standard error would be zero. Check the columns: "
                f"{listing(self._names)}.",
                is_sure=True,
            )
            return
        yield from self._codes()
        yield from self._strangers()
        yield from self._factors_for_weights()
        yield from self._odd_names()
        yield from self._other_main_weight(values)
        yield from self._missing_columns()
        yield from self._wrong_scale()
        yield from self._copy()

    def _codes(self) -> Iterator[_Fault]:
        """Cells that no resampling gives. Calibration and SDR do give a few negative weights."""
        cells, largest = self._factors * self._weights[:, None], self._weights.max()
        squares = (self._factors - 1) ** 2 * self._replicates.coefficients
        usual = max(np.median(self._spread[self._moves]), 1)
        is_huge = np.abs(cells) > largest
        is_huge &= (squares > 20 * usual) | (np.abs(self._factors) > 25)
        is_negative, never_kept = cells < 0, (cells <= 0).all(axis=1, keepdims=True)
        odd = is_huge & (is_huge.mean(axis=0) < 0.5)  # A whole column of them is no weight at all.
        is_sure = bool(np.abs(cells[odd]).max(initial=0) > 10 * largest)
        # One negative value, in rows of different weights. Rounded SDR weights share small ones.
        negatives, owners = cells[is_negative], np.unique(self._weights[is_negative.any(axis=1)])
        if len(owners) > 2 and np.ptp(negatives) < 1e-6:
            odd |= is_negative & (self._declared.method != "sdr" or negatives[0] < -8.5)
        # Half samples that are not fully balanced leave one PSU out of them all.
        odd |= never_kept & (is_negative | (self._declared.method != "brr"))
        if odd.any():
            yield _Fault(
                f"In {row_numbers(self._rows, odd.any(axis=1))} of {self._table}, the replicate "
                f"weights {listing(self._names[odd.any(axis=0)], 3)} hold "
                f"{listing(dict.fromkeys(f'{cell:.10g}' for cell in np.unique(cells[odd])), 3)}, "
                "which looks like a code for a missing value. Give those rows their replicate "
                "weights, or a main weight of zero.",
                is_sure,
            )

    def _strangers(self) -> Iterator[_Fault]:
        """A flag or an identifier has another total, or does not rise with the main weights."""
        shares, logs = self._weights / self._weights.sum(), np.log(self._weights)
        logs -= shares @ logs
        tilts = divide(shares * logs @ self._factors, self._totals)
        # A column that is unrelated to the weights tilts their mean log by its variance.
        least_tilt = shares @ logs**2 / 2 + 5 * np.linalg.norm(shares * logs) + 1e-3
        is_far = _stands_out(self._totals, 0.1) | _stands_out(tilts, least_tilt)
        for column in np.flatnonzero(is_far):
            # So does a jackknife's replicate that drops a large PSU, but it keeps the other rows.
            factors = self._factors[:, column]
            keeps_most = ((factors > 0.9) & (factors < 2.5)).sum() > 0.75 * (factors != 0).sum()
            is_far[column] = not (keeps_most and factors.min() < 0.9)
        if is_far.any():
            yield _Fault(
                f"Among the replicate weights of {self._table}, {listing(self._names[is_far])} "
                f"cannot be a replicate of {self._main!r}: it does not follow those weights, and "
                f"adds up to {self._totals[is_far][0]:.3g} times their total. It may be a flag or "
                f"an identifier. {_NAME_THE_COLUMNS}",
                is_sure=True,
            )

    def _copy(self) -> Iterator[_Fault]:
        copies = self._names[np.abs(self._factors - 1).max(axis=0) < 1e-5]
        method = self._declared.method
        # A copy adds nothing but to the count. One of the 4k columns of a Hadamard matrix gives one
        # under SDR, and a jackknife has several in an extract that lacks some strata.
        is_counted = self._declared.scale is None and method != "jkn"
        if len(copies) == 1 and is_counted and (method != "sdr" or len(self._names) % 4):
            yield _Fault(
                f"Among the replicate weights of {self._table}, {copies[0]} is a copy of the main "
                f"weights {self._main!r}, and would count as a replicate. {_NAME_THE_COLUMNS} If "
                "it is one, give scale=.",
                is_sure=True,
            )

    def _factors_for_weights(self) -> Iterator[_Fault]:
        totals, means = self._totals, self._factors.mean(axis=1) * self._weights
        if not 1 / _MOST_APART < totals.mean() < _MOST_APART or totals.min() <= 0:
            yield _Fault(
                f"The replicate weights of {self._table} add up to between {totals.min():.3g} and "
                f"{totals.max():.3g} times the main weights, and should all be near them. If they "
                "are factors, multiply them by the main weights. If a pattern named them, check "
                f"its columns: {listing(self._names)}.",
                is_sure=True,
            )
        elif 2 * np.mean((means - 1) ** 2) + 1e-6 < np.mean((means - self._weights) ** 2):
            yield _Fault(
                f"The replicate weights of {self._table} average 1 in every row, whatever its main "
                f"weight {self._main!r} is, so they are factors. Multiply them by those weights.",
                is_sure=True,
            )

    def _odd_names(self) -> Iterator[_Fault]:
        """One pattern may take persons' and households' replicates, or another kind of weight."""
        stems = np.array([re.sub(r"\d+", "#", name.lower()) for name in self._names])
        stem, count = Counter(stems).most_common(1)[0]
        is_odd, declared = stems != stem, self._declared
        # Whoever gives rscales has counted the columns. A scale may be for two sets of them.
        is_meant = declared.rscales is not None or (declared.scale and 2 * count == len(stems))
        if is_odd.any() and count > max(2, len(stems) / 3) and not is_meant:
            is_off = [self._share_off_centre(part, 2) > 1 / 3 for part in (is_odd, ~is_odd)]
            yield _Fault(
                f"The replicate weights of {self._table} are named in more than one way: "
                f"{listing(self._names[is_odd], 3)}, beside {listing(self._names[~is_odd], 3)}. "
                f"Only those made from {self._main!r} belong. {_NAME_THE_COLUMNS}",
                is_sure=is_off[0] != is_off[1] and is_odd.sum() >= _FEWEST_TO_CENTRE,
            )

    def _share_off_centre(self, columns: Array | slice, errors: float) -> float:
        """Of the rows whose factors average further from 1 than so many standard errors."""
        factors = self._factors[self._moves][:, columns]
        errors += self._declared.method == "bootstrap"  # Its replicates are not balanced.
        error = factors.std(axis=1) / np.sqrt(factors.shape[1])
        return float(np.mean(np.abs(factors.mean(axis=1) - 1) > errors * error + 1e-5))

    def _other_main_weight(self, values: Array) -> Iterator[_Fault]:
        """A small difference in each row still matters if it moves the response's mean."""
        weights = self._weights[: len(values)]
        deviations = values - weights @ values / weights.sum()
        of_model = self._replicates.take(np.arange(len(values)))
        moves_mean = any(of_model.is_off_centre(weights * column) for column in deviations.T)
        is_off = moves_mean or self._share_off_centre(slice(None), 2) > 1 / 3
        if is_off and len(self._names) >= _FEWEST_TO_CENTRE:
            yield _Fault(
                f"The replicate weights of {self._table} are not centred on the main weights "
                f"{self._main!r}, so they seem to be made from other weights, such as households' "
                "in place of persons', or those before calibration. Give the main weights and the "
                "replicates that belong together. Coarse rounding of a jackknife does this too.",
                is_sure=self._share_off_centre(slice(None), 3) > 0.5,
            )

    def _missing_columns(self) -> Iterator[_Fault]:
        """Unlike a row that was sure to be drawn, one whose replicate is missing is only raised."""
        left_out = np.mean(self._factors == 0)
        never_left_out = self._spread < 0.2
        if self._declared.method != "jk1" or not left_out or not never_left_out.any():
            return
        if (
            np.average(self._factors.mean(axis=1), weights=self._weights * never_left_out)
            > 1 + left_out / 2
        ):
            yield _Fault(
                f"No replicate leaves out {row_numbers(self._rows, never_left_out)} of "
                f"{self._table}, though a jackknife leaves out each PSU in turn. Some columns "
                f"seem to be missing beside these {len(self._names)}: {listing(self._names, 3)}.",
                is_sure=False,
            )

    def _wrong_scale(self) -> Iterator[_Fault]:
        declared, spread = self._declared, self._spread[self._moves]
        # rscales in the wrong order are too large for only some strata.
        typical, upper = np.quantile(spread, [0.5, 0.75 if declared.rscales is None else 0.9])
        # Weights of 2 show that half was drawn. More of the PSUs may have been, which is rarer.
        expands = self._weights.min() >= 1 and self._weights.mean() > 1.01
        undrawn = 1 - 1 / self._weights[self._moves].mean() if expands else 1
        is_jackknife = declared.method in _JACKKNIVES
        is_high = upper > _HIGH_FOR_JACKKNIFE if is_jackknife else typical > _HIGH
        if not is_high and upper >= _LOW * undrawn:
            return
        ratio = max(typical, upper * is_jackknife) if is_high else typical
        squares = (self._factors[self._moves] - 1) ** 2
        # A jackknife moves a row far in one or two replicates, and the other methods in most.
        carriers = np.median(squares.sum(axis=1) ** 2 / (squares**2).sum(axis=1))
        seems_jackknife = carriers < min(2.5, len(self._names) / 3)
        is_sure = typical > _TOO_HIGH or upper < _TOO_LOW * undrawn
        is_sure |= seems_jackknife and not is_jackknife and declared.scale is None
        given = (f"{k}={v:g}" for k, v in (("rho", declared.rho), ("scale", declared.scale)) if v)
        stated = [repr(declared.method), *given, *["these rscales"] * bool(declared.rscales)]
        excuse = " That is right only if a finite-population correction is built into them."
        yield _Fault(
            f"Declared as {' with '.join(stated)}, the {len(self._names)} replicate weights of "
            f"{self._table} give standard errors about {np.sqrt(ratio):.2g} times those of a "
            f"sample drawn with replacement.{excuse * (not is_high and not is_sure)} They look "
            f"like {_likely_method(squares, is_jackknife=seems_jackknife)}. Take the method, rho "
            "and scale from the survey's documentation, and check that no column is missing or "
            "repeated.",
            bool(is_sure),
        )


def _stands_out(values: Array, least: float) -> Array:
    distances = np.abs(values - np.median(values))
    return distances > max(8 * np.quantile(distances, 0.75, method="lower"), least)


def _likely_method(squares: Array, *, is_jackknife: bool) -> str:
    """From each row's (factor − 1)² in each replicate."""
    count, scale = squares.shape[1], 1 / np.median(squares.sum(axis=1))
    if is_jackknife:
        return (
            "a jackknife: 'jk1' without strata, or 'jkn' with rscales of (n − 1)/n, and of 1 if "
            "each pair of PSUs has one replicate"
        )
    methods = {
        "'brr' or 'bootstrap'": usual_scale("brr", count),
        "'sdr', or 'fay' with rho=0.5": usual_scale("sdr", count),
    }
    for words, usual in methods.items():
        if abs(scale / usual - 1) < 0.2:
            return words
    rho = 1 - 1 / np.sqrt(count * scale)
    return f"'fay' with rho={rho:.2f}, or " * bool(rho > 0) + f"replicates with scale={scale:.3g}"
