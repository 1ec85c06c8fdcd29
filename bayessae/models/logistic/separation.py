"""Separation in the user's terms. A baseline category has no coefficient to name it by."""

from __future__ import annotations

import numpy as np

from bayessae.data.observations import UnitSurvey
from bayessae.errors import listing


def separated_units(survey: UnitSurvey, coefficients: list[str]) -> str:
    """Which units all give one answer, where these coefficients have no finite estimate."""
    coding, frame, y = survey.design.codings[0], survey.frame.loc[survey.rows], survey.y[:, 0]
    categories, is_named, explained = [], np.zeros(len(y), dtype=bool), {"Intercept"}
    for term in sorted(
        filter(None, coding.terms.values()), key=lambda t: len(coding.variables[t[0]])
    ):
        columns = list(dict.fromkeys(name for k in term for name in coding.variables[k]))
        if not columns or any(
            c not in coding.categorical and frame[c].nunique() > 2 for c in columns
        ):
            continue
        for units in frame.groupby(columns, observed=True).indices.values():
            if np.ptp(y[units]):
                continue
            explained.update(coding.names[k] for k in term)
            if not is_named[units].all():
                is_named[units] = True
                labels = (f"{c} = {frame[c].iloc[units[:1]].tolist()[0]!r}" for c in columns)
                categories.append(f"{' and '.join(labels)} (all {y[units[0]]:g})")
    others = [name for name in coefficients if name not in explained]
    parts = [listing(categories)] * bool(categories)
    if others or not categories:
        parts.append(f"some values of {listing(others or coefficients)}")
    return ", and for ".join(parts)
