"""Whether a comparison's estimates can be published, and why."""

from __future__ import annotations

from collections.abc import Iterable, Iterator

import numpy as np
import pandas as pd

from bayessae.errors import Rank, ranked, warn
from comparisons.report.measures import Measure
from comparisons.report.publication import Verdict, rows_of
from comparisons.validation.findings import error_in_words
from comparisons.validation.result import Validation

# Errors this many times the standard errors leave a 95% interval covering 75%.
_UNDERSTATED = 1.7
_BETTER_MODEL = "Try another scale or other covariates, or let comparisons.choose build the model."


def verdict_of(notes: Iterable[str]) -> Verdict:
    """From the notes on the estimates to publish. Their gravest warning decides."""
    reasons = tuple(one for one in ranked(notes) if one.rank < Rank.MINOR)
    if not reasons:
        return Verdict("publish", ())
    if reasons[0].rank > Rank.UNUSABLE:
        return Verdict("caution", reasons)
    return Verdict("withhold", tuple(one for one in reasons if one.rank <= Rank.UNUSABLE))


def doubts_from(validation: Validation, areas: pd.DataFrame) -> Iterator[str]:
    """Of a validation of one model. `areas` is the table of its published estimates."""
    name = next(iter(validation._scores))
    for quantity, measure in validation._measures.items():
        row, gap = validation._row(name, quantity), validation._less_direct(name, quantity)
        rows = rows_of(areas, measure)
        claimed, size = np.sqrt(rows["mse"].mean()), rows["estimate"].abs().mean()
        if row["rmse_lower"] > _UNDERSTATED * claimed:
            yield _understated(measure, row["rmse"], claimed)
        if gap.is_sure and gap.value > 0:
            model, direct = (
                error_in_words(measure, row[f"rmse_{k}"]) for k in ("sampled", "direct")
            )
            yield warn(
                f"For the {measure.name}, the model does worse than the survey alone: in sampled "
                f"areas it is typically off by {model}, and the direct estimates by {direct}. "
                f"{_BETTER_MODEL}",
                Rank.WRONG,
                size=row["rmse_sampled"] / size,
            )


def _understated(measure: Measure, rmse: float, claimed: float) -> str:
    return warn(
        f"Validation finds that the areas' estimates of the {measure.name} are typically off by "
        f"{error_in_words(measure, rmse)}, while their standard errors allow for "
        f"{error_in_words(measure, claimed)}. So the intervals are far too short. {_BETTER_MODEL}",
        Rank.UNUSABLE,
    )
