"""Scaling area means so that they agree with published values."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from bayessae.data.census.regions import EVERYTHING, By
from bayessae.data.labels import match_labels
from bayessae.errors import InputError, listing, warn
from bayessae.indicators import Indicator, is_mean
from bayessae.numerics.arrays import Array, divide
from bayessae.prediction.target import Target, limits_of, require_sizes
from bayessae.results.estimates import Estimates, index_of, make_table

_LARGE_ADJUSTMENT = 0.1


@dataclass(frozen=True)
class Benchmark:
    """Published means, and the regions that they are of.

    `values` is a number, or a mapping from region to mean. Where the model has periods or several
    responses, a key is (region, period or response), or that alone for the whole country. `by` is
    as in `predict`.
    """

    values: float | Mapping[Any, float] | pd.Series
    by: By = EVERYTHING


Published: TypeAlias = Benchmark | float | Mapping[Any, float] | pd.Series


class Benchmarking:
    """A benchmark checked against a target, before any long work is done."""

    def __init__(
        self, published: Published, target: Target, indicators: tuple[Indicator, ...]
    ) -> None:
        if not all(map(is_mean, indicators)):
            raise InputError(
                "benchmark= scales means and totals only: it says nothing of how values spread "
                "within an area. Ask for the other indicators in a call without it."
            )
        require_sizes(target.census, "Benchmarks")
        if not isinstance(published, Benchmark):
            named = published.index.names[0] if isinstance(published, pd.Series) else None
            keyed = named not in (None, "response", "time", target.model.survey.roles.time)
            published = Benchmark(published, named if keyed else EVERYTHING)
        self._target, self._indicators = target, indicators
        self._regions = Target.of(target.model, target.census, published.by)
        self._table = self._regions.index((indicators[0],)).drop(columns=["indicator", "n", "N"])
        self._values = self._align(published).reshape(len(self._regions.size), -1)

    def _align(self, published: Benchmark) -> Array:
        keys, given = self._table, published.values
        if isinstance(published.by, str) and keys["area"].eq(published.by).all():
            keys = keys.drop(columns="area")
        items = list(given.items()) if isinstance(given, Mapping | pd.Series) else [((), given)]
        tuples = [key if isinstance(key, tuple) else (key,) for key, _ in items]
        if keys.shape[1] and len(keys) == 1 and tuples == [()]:
            keys = keys.iloc[:, :0]
        if {len(key) for key in tuples} != {keys.shape[1]}:
            wanted = ", ".join(keys.columns).replace("area", "region")
            raise InputError(
                f"This benchmark needs a value for each ({wanted})."
                if wanted
                else "Say which regions these values are of: Benchmark(values, by='column')."
            )
        codes = np.zeros((len(tuples), keys.shape[1]), dtype=int)
        known = np.zeros(keys.shape, dtype=int)
        for i, name in enumerate(keys):
            known[:, i], labels = pd.factorize(keys[name])
            mine, written = pd.factorize(pd.Series([key[i] for key in tuples], dtype=object))
            found = match_labels(written.tolist(), labels.tolist(), what="benchmark")[0]
            if (found < 0).any():
                raise InputError(
                    f"The benchmark names {listing(written[found < 0])}, but the estimates have "
                    f"only {listing(labels)}."
                )
            codes[:, i] = found[mine]
        lookup = {tuple(code): value for code, (_, value) in zip(codes, items, strict=True)}
        if len(lookup) < len(items):
            raise InputError("The benchmark gives two values for one region.")
        values = pd.to_numeric(pd.Series([lookup.get(tuple(k)) for k in known]), errors="coerce")
        if not (finite := np.isfinite(values.to_numpy(dtype=float))).all():
            lacking = (" ".join(map(str, row)) for row in self._table[~finite].to_numpy())
            raise InputError(f"The benchmark has no number for {listing(lacking)}.")
        return values.to_numpy(dtype=float)

    def apply(self, result: Estimates, means: Array) -> Estimates:
        """Scale `result`, given the estimated means of the single areas.

        A published value is itself an estimate, so it removes no uncertainty: the MSE grows by the
        square of the adjustment, and intervals and draws widen in step.
        """
        target, areas, regions = self._target, self._target.areas, self._regions
        # The mean of a fully sampled area is known, so the other areas take the adjustment.
        free = means * (areas.nonsampled[:, None] > 0)
        before, movable = (regions.combine(areas, values[None])[0] for values in (means, free))
        factor = 1 + divide(self._values - before, movable)
        if (
            wrong := ((factor <= 0) | ((movable == 0) & ~np.isclose(before, self._values))).ravel()
        ).any():
            raise InputError(
                f"No positive factor scales the estimates of {listing(self._table['area'][wrong])} "
                "to the benchmark. Check its sign and units; a fully sampled region cannot move."
            )
        scaled = means + free * (factor[regions.rows_of(areas)] - 1)
        scaled = target.combine(areas, scaled[None])[0]
        estimate = np.stack([scaled * target.scale(one) for one in self._indicators], -1).ravel()
        report = self._table.assign(
            target=self._values.ravel(), unadjusted=before.ravel(), factor=factor.ravel()
        )
        return self._moved(result, estimate, report.rename(columns={"area": "region"}))

    def _moved(self, result: Estimates, estimate: Array, report: pd.DataFrame) -> Estimates:
        table, target = result.table, self._target
        old, mse = table["estimate"].to_numpy(), table["mse"].to_numpy()
        shift = estimate - old
        widen = np.sqrt(1 + divide(shift**2, mse))
        lowest = np.stack([limits_of(target.model, one)[0] for one in self._indicators], axis=-1)
        lowest = np.tile(lowest.ravel(), len(target.size))
        lower, upper = (
            estimate + widen * (table[end].to_numpy() - old) for end in ("lower", "upper")
        )

        largest = (report["factor"] - 1).abs().max()
        ends = dict.fromkeys(f"{end:.4f}" for end in report["factor"].agg(["min", "max"]))
        notes = [
            f"Benchmarking multiplied the area means by {' to '.join(ends)}. Each MSE includes "
            "the square of its adjustment."
        ]
        if largest > _LARGE_ADJUSTMENT:
            notes.append(
                warn(
                    f"Benchmarking moved estimates by up to {largest:.0%}. Check that "
                    "the published "
                    "values are means, in the response's units, of the same population."
                )
            )
        extra: dict[str, Any] = {"adjustments": report, "notes": (*result.notes, *notes)}
        lower = np.maximum(lower, lowest)
        extra["table"] = make_table(index_of(table), estimate, mse + shift**2, lower, upper)
        if result.terms is not None:
            extra["terms"] = result.terms.assign(adjustment=shift)
        if result.draws is not None:
            extra["draws"] = estimate + widen * (result.draws - old)
        if result.covariance is not None:
            first = self._indicators[0]
            step = shift.reshape(len(target.size), -1, len(self._indicators))[
                ..., 0
            ] / target.scale(first)
            extra["covariance"] = result.covariance + step[:, :, None] * step[:, None, :]
        return replace(result, **extra)
