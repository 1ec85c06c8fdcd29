"""Scaling areas' means or rates so that they agree with published values."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
from scipy.special import expit, logit

from bayessae.data.census.regions import EVERYTHING, By
from bayessae.data.labels import match_labels
from bayessae.errors import InputError, check_choice, listing, warn
from bayessae.indicators import Indicator, is_mean
from bayessae.numerics.arrays import Array, divide, outer
from bayessae.prediction.target import Target, limits_of, require_sizes
from bayessae.results.estimates import Estimates, index_of, make_table
from bayessae.scales import Proportion

_LARGE_ADJUSTMENT = 0.1


@dataclass(frozen=True)
class Benchmark:
    """Published values that the estimates should add up to.

    values: A number for the whole country, or a mapping from region to value. If the model has
        periods or several responses, the keys say which: {("north", 2024): 310.5}, or for the whole
        country {2024: 298.0}.
    by: What the regions are, as in `predict`.
    indicator: The name of what the values are of, such as "poverty_rate". It is needed where means
        and other indicators are asked for together. Means are multiplied by a factor, and rates
        have their odds multiplied, which keeps them between 0 and 1.

    >>> published = bayessae.Benchmark({"north": 0.31, "south": 0.18}, "province", "poverty_rate")
    >>> fit.predict(census, indicators=["mean", poverty_rate(1200)], benchmark=published)
    """

    values: float | Mapping[Any, float] | pd.Series
    by: By = EVERYTHING
    indicator: str | None = None


Published: TypeAlias = Benchmark | float | Mapping[Any, float] | pd.Series


def listed(published: Published | Sequence[Benchmark] | None) -> list[Published]:
    if isinstance(published, list | tuple):
        if not all(isinstance(one, Benchmark) for one in published):
            raise InputError("A list of benchmarks must hold a Benchmark for each indicator.")
        return list(published)
    return [] if published is None else [published]


def _benchmarked(name: str | None, indicators: tuple[Indicator, ...]) -> list[int]:
    """The positions of the indicators that move: a mean and its total, or one rate."""
    means = [j for j, one in enumerate(indicators) if is_mean(one)]
    rates = {one.name: j for j, one in enumerate(indicators) if one.family == "poverty"}
    if name is None and len(means) < len(indicators) and (means or len(rates) != 1):
        raise InputError(
            "benchmark= scales means and totals only, or else one poverty indicator. Among "
            "several, say which: Benchmark(values, indicator='poverty_rate') "
            "(--benchmark-indicator)."
        )
    if name is None:
        return means or list(rates.values())
    names = {indicators[j].name if indicators[j].family == "mean" else "mean" for j in means}
    check_choice("A benchmark's indicator", name, [*names, *rates])
    return [rates[name]] if name in rates else means


class Benchmarking:
    """A benchmark checked against a population, before any long work is done."""

    def __init__(
        self, published: Published, areas: Target, indicators: tuple[Indicator, ...]
    ) -> None:
        require_sizes(areas.census, "Benchmarks")
        model = areas.model
        if not isinstance(published, Benchmark):
            named = published.index.names[0] if isinstance(published, pd.Series) else None
            keyed = named not in (None, "response", "time", model.survey.roles.time)
            published = Benchmark(published, named if keyed else EVERYTHING)
        self.published, self._areas, self._indicators = published, areas, indicators
        self._moving = _benchmarked(published.indicator, indicators)
        self.indicator = indicators[self._moving[0]]
        self._regions = Target.of(model, areas.census, published.by)
        self._table = self._regions.index((self.indicator,)).drop(columns=["indicator", "n", "N"])
        self._values = self._align(published).reshape(len(self._regions.size), -1)
        shares = [isinstance(one, Proportion) for one in model.survey.responses.transforms]
        self._is_rate = np.array(shares) | (self.indicator.family == "poverty")
        if (self._is_rate & ((self._values <= 0) | (self._values >= 1))).any():
            raise InputError(
                "The benchmark of a rate must lie between 0 and 1, as in 0.25 for 25%. Divide a "
                "number of poor by the population."
            )

    def moves(self, indicator: Indicator) -> bool:
        """Whether it changes this indicator. A number of poor moves with its rate."""
        if is_mean(self.indicator):
            return is_mean(indicator)
        return indicator.family == "poverty" and indicator.definition == self.indicator.definition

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

    def apply(self, result: Estimates, target: Target, of_areas: Estimates) -> Estimates:
        """Scale the `result` of a target, given the estimates of the single areas."""
        areas, regions, table = self._areas, self._regions, of_areas.table
        means = table.loc[table["indicator"] == self.indicator.name, "estimate"].to_numpy()
        means = means.reshape(len(areas.size), -1) / areas.scale(self.indicator)

        def scaled(factor: Array) -> Array:
            # The value of a fully sampled area is known, so the other areas take the adjustment.
            own = np.where(areas.nonsampled[:, None] > 0, factor[regions.rows_of(areas)], 1)
            return own * means / (1 + self._is_rate * (own - 1) * means.clip(0, 1))

        def reached(factor: Array) -> Array:
            return regions.combine(areas, scaled(factor)[None])[0]

        before, fixed = (reached(np.full(self._values.shape, one)) for one in (1.0, 1e-300))
        factor = 1 + divide(self._values - before, before - fixed)
        low, high = np.full((2, *factor.shape), np.reshape([-30.0, 30.0], (2, 1, 1)))
        for _ in range(60 * bool(self._is_rate.any())):
            middle = (low + high) / 2
            low, high = np.where(
                reached(np.exp(middle)) < self._values, (middle, high), (low, middle)
            )
        factor = np.where(self._is_rate & (before != fixed), np.exp(low), factor)
        if (wrong := (factor <= 0) | ~np.isclose(reached(factor), self._values)).any():
            raise InputError(
                f"No positive factor scales the estimates of "
                f"{listing(self._table['area'][wrong.ravel()])} to the benchmark. Check its sign "
                f"and units; a fully sampled region cannot move."
            )
        moved = target.combine(areas, scaled(factor)[None])[0]
        estimate = result.table["estimate"].to_numpy(copy=True).reshape(*moved.shape, -1)
        for j in self._moving:
            estimate[..., j] = moved * target.scale(self._indicators[j])
        report = self._table.assign(
            target=self._values.ravel(), unadjusted=before.ravel(), factor=factor.ravel()
        ).rename(columns={"area": "region"})
        if len(self._moving) < len(self._indicators):
            report.insert(0, "indicator", self.indicator.name)
        return replace(
            self._moved(result, target, estimate.ravel()),
            adjustments=pd.concat([result.adjustments, report], ignore_index=True),
            notes=(*result.notes, *self._notes(factor)),
        )

    def _notes(self, factor: Array) -> list[str]:
        ends = dict.fromkeys(f"{end:.4f}" for end in (factor.min(), factor.max()))
        what = f"odds of the areas' {self.indicator.name}" if self._is_rate.all() else "area means"
        notes = [
            f"Benchmarking multiplied the {what} by {' to '.join(ends)}. Each MSE includes the "
            "square of its adjustment."
        ]
        # A rate has a larger relative error than a mean.
        if (np.abs(factor - 1) > _LARGE_ADJUSTMENT * np.where(self._is_rate, 3, 1)).any():
            moved = "the odds" if self._is_rate.all() else "estimates"
            notes.append(
                warn(
                    f"Benchmarking moved {moved} by up to {np.abs(factor - 1).max():.0%}. Check "
                    "that the published values are of the same thing, units and population."
                )
            )
        return notes

    def _moved(self, result: Estimates, target: Target, estimate: Array) -> Estimates:
        """A published value is itself an estimate, so it removes no uncertainty: the MSE grows by
        the square of the adjustment, and intervals and draws widen in step.
        """
        table, indicators = result.table, self._indicators
        old, mse = table["estimate"].to_numpy(), table["mse"].to_numpy()
        shift = estimate - old
        widen = np.sqrt(1 + divide(shift**2, mse))
        limits = np.stack([limits_of(target.model, one) for one in indicators], axis=-1)
        lowest = np.tile(limits[0].ravel(), len(target.size))
        # A rate moves on the logit scale, and a total of rates as its share of the population.
        whole = np.stack([target.scale(one) * self._is_rate for one in indicators], -1).ravel()

        def along(values: Array) -> Array:
            new, was, own = (
                logit(divide(v, whole).clip(1e-12, 1 - 1e-12)) for v in (estimate, old, values)
            )
            rate = whole * np.where(values > 0, expit(new + widen * (own - was)), 0)
            moved = np.where(whole > 0, rate, estimate + widen * (values - old))
            return np.where(shift == 0, values, moved)

        lower, upper = (along(table[end].to_numpy()) for end in ("lower", "upper"))
        lower = np.where(shift == 0, lower, np.maximum(lower, lowest))
        extra: dict[str, Any] = {
            "table": make_table(index_of(table), estimate, mse + shift**2, lower, upper)
        }
        if result.terms is not None:
            extra["terms"] = result.terms.assign(
                adjustment=result.terms.get("adjustment", 0) + shift
            )
        if result.draws is not None:
            extra["draws"] = along(result.draws)
        if result.covariance is not None and is_mean(self.indicator):
            step = shift.reshape(len(target.size), -1, len(indicators))[..., self._moving[0]]
            extra["covariance"] = result.covariance + outer(step / target.scale(self.indicator))
        return replace(result, **extra)
