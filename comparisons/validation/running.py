"""Validating models."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bayessae.data.census.population import Population, as_population
from bayessae.data.files.tables import Source
from bayessae.data.limits import MAX_FOLDS
from bayessae.data.screening.replicates import doubts_about_replicates
from bayessae.errors import InputError, Rank, check_count, each_once, warn
from bayessae.indicators import Indicators
from bayessae.models.base import Model
from bayessae.numerics import seeds
from bayessae.request.options import Question
from bayessae.results.estimates import check_draw_limit
from bayessae.runtime.options import takes
from bayessae.runtime.progress import track
from bayessae.runtime.threads import using
from comparisons.report.measures import Measure, measures_of
from comparisons.validation.entrants import Entrant, entrants, named
from comparisons.validation.holdout import Holdout, Refits
from comparisons.validation.result import Validation
from comparisons.validation.scores import scores_of
from comparisons.validation.yardstick import FEWEST_UNITS, Quantity, index_of, shared_yardsticks
from frequentist.fitting import check_method
from frequentist.options import Estimation

FOLDS = 5
_FEWEST_AREAS = 4


class TooSmallToValidate(InputError):
    """The arguments are sound, but the survey cannot spare the folds."""


@takes(Estimation)
def validate(
    models: Model | Mapping[str, Model],
    population: Population | Source | None = None,
    *,
    indicators: Indicators = None,
    folds: int = FOLDS,
    seed: int | None = None,
    weights: str | None = None,
    robust: bool | None = None,
    jobs: int | None = None,
    **options: Any,
) -> Validation:
    """Estimate how far each model's area estimates lie from the truth, from the survey alone.

    It fits each model again without parts of the sample, and sets its empirical best estimates
    against the direct ones. That exposes a bad model. It is too noisy to tune a good one, so prefer
    a model to a sound default only if it is surely better.

    models: One model, or a dictionary of them by name, on one survey. Their kinds and scales may
        differ. All are judged with the weights, strata and PSUs that any of them has.
    population: As for `predict`. Area-level models need none.
    indicators, robust, jobs: As for `predict`. An area-level model has its own indicator.
    folds: Into how many parts the PSUs of each area, and then the areas, are split.
    weights: A column of weights, for unit-level models that were given none.

    >>> found = comparisons.validate({"log": model, "linear": linear}, census, seed=1)
    >>> found.table, found.difference("log", "linear"), found.best
    """
    check_count("folds", folds, 2, MAX_FOLDS)
    question = Question(indicators=indicators, robust=robust, seed=seed, jobs=jobs)
    with each_once(set()):
        found = entrants(named(models, weights), as_population(population), question)
    return validated(found, Estimation.of(options), folds, seeds.resolve(seed))


def validated(
    found: Mapping[str, Entrant], estimation: Estimation, folds: int, seed: int
) -> Validation:
    for one in found.values():
        check_method(one.request.model, estimation.method)
        check_draw_limit(folds, len(one.request.model.survey.y), "folds")
    yardsticks, served = shared_yardsticks(found)
    skipped = {key: why for key, rows in yardsticks.items() if (why := _why_not(key, rows))}
    yardsticks = {key: rows for key, rows in yardsticks.items() if key not in skipped}
    if not yardsticks:
        raise TooSmallToValidate(next(iter(skipped.values())))
    scores, measures = {}, dict[Quantity, Measure]()
    with track("Validating", 2 * folds * len(found)) as advance:
        for name, one in found.items():
            try:
                with using(one.request.jobs):
                    holdout = Refits(one, estimation, seed).holdout(folds, advance)
            except InputError as error:
                raise TooSmallToValidate(
                    f"To be validated, the model {name!r} must be fitted to {1 - 1 / folds:.0%} of "
                    f"the survey, and that failed. {error}"
                ) from None
            scores[name] = _scores(one, holdout, served[name], yardsticks)
            measures = dict(zip(served[name], _measures(one), strict=True)) | measures
    corrected = tuple(name for name, one in found.items() if one.request.robust)
    measures = {key: measures[key] for key in yardsticks}
    notes = tuple(warn(why, Rank.MINOR) for why in skipped.values())
    surveys = [entrant.designed for entrant in found.values()]
    notes += doubts_about_replicates(note for survey in surveys for note in survey.notes)
    return Validation(folds, seed, scores, yardsticks, measures, corrected, notes)


def _why_not(quantity: Quantity, yardstick: pd.DataFrame) -> str:
    """Why the survey cannot measure the errors of this quantity, if it cannot."""
    rows, what = yardstick[yardstick["is_scored"]], f"{quantity.indicator} of {quantity.response!r}"
    if (count := rows["area"].nunique()) < _FEWEST_AREAS:
        return (
            f"Validation needs {_FEWEST_AREAS} areas or more whose direct estimate has a known "
            f"variance, which takes {FEWEST_UNITS} sampled units in two PSUs or more. For the "
            f"{what} there are {count}."
        )
    if not rows["variance"].any():
        return f"No area's sample varies in the {what}, so its errors cannot be measured."
    return ""


def _measures(entrant: Entrant) -> list[Measure]:
    """In the order of its quantities."""
    model, asked = entrant.request.model, entrant.request.asked
    found = {(one.response, one.indicator): one for one in measures_of(model, asked)}
    return [found[response, one.name] for response in model.response_names for one in asked]


def _scores(
    entrant: Entrant,
    holdout: Holdout,
    quantities: list[Quantity],
    yardsticks: Mapping[Quantity, pd.DataFrame],
) -> dict[Quantity, pd.DataFrame]:
    """In the yardstick's rows, which another model's target may have given."""
    found, index = {}, index_of(entrant.request.areas)
    for position, quantity in enumerate(quantities):
        if quantity not in yardsticks:
            continue
        rows = index.get_indexer(yardsticks[quantity].index)
        k, j = divmod(position, len(entrant.request.asked))
        own = (np.where(rows < 0, np.nan, one[..., rows, k, j]) for one in holdout)
        model, direct, unsampled = own
        found[quantity] = scores_of(model, direct, unsampled, yardsticks[quantity])
    return found
