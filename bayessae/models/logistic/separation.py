"""Separation in the user's terms. A baseline category has no coefficient to name it by."""

from __future__ import annotations

import numpy as np

from bayessae.data.observations import UnitSurvey
from bayessae.errors import listing


def separated_units(survey: UnitSurvey, coefficients: list[str]) -> str:
    """Which units all give one answer, where these coefficients have no finite estimate."""
    coding, frame, y = survey.design.codings[0], survey.frame.loc[survey.rows], survey.y[:, 0]
    categories, is_named, explained = [], np.zeros(len(y), dtype=bool), {"Intercept"}
    uses = dict(zip(coding.names, coding.variables, strict=True))
    two_valued = (name for name in survey.design.covariates if frame[name].nunique() == 2)
    categorical = {*coding.categorical, *two_valued}
    # Main effects come first, so that a category is not named again in each of its interactions.
    for columns in sorted(dict.fromkeys(coding.variables), key=len):
        if not columns or not categorical.issuperset(columns):
            continue
        for units in frame.groupby(list(columns), observed=True).indices.values():
            if np.ptp(y[units]):
                continue
            explained.update(name for name, used in uses.items() if set(used) <= set(columns))
            if not is_named[units].all():
                is_named[units] = True
                labels = (f"{c} = {frame[c].iloc[units[:1]].tolist()[0]!r}" for c in columns)
                categories.append(f"{' and '.join(labels)} (all {y[units[0]]:g})")
    others = [name for name in coefficients if name not in explained]
    parts = [listing(categories)] * bool(categories)
    if others or not categories:
        parts.append(f"some values of {listing(others or coefficients)}")
    return ", and for ".join(parts)
