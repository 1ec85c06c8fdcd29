"""Whether a survey's PSUs become the clusters of a two-fold model."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from bayessae.data.census.population import Population
from bayessae.data.observations import UnitSurvey
from bayessae.errors import InputError
from bayessae.models.base import Model

_MOST_PIECES = 1.5  # PSUs that lie in more areas than this, on average, are no level below them.


def with_psus_modelled(
    given: Mapping[str, Any], census: Population, plain: Callable[[Mapping[str, Any]], Model]
) -> Mapping[str, Any]:
    """The arguments of the model to choose. `plain` builds one without covariates from any.

    A two-fold model whose clusters are also its `psu` needs neither two of them in an area, nor
    their codes in the census.
    """
    cluster, psu = given.get("cluster"), given.get("psu")
    name = cluster or psu
    if name is None or psu not in (None, name):
        return given
    both = {**given, "cluster": name, "psu": name}
    survey = plain({key: value for key, value in both.items() if key != "cluster"}).survey
    assert isinstance(survey, UnitSurvey)
    pieces = len(survey.frame.loc[survey.rows].groupby([survey.roles.area, name], observed=True))
    if cluster is not None:
        has_codes = census._table.has(name) or census._cluster_size is not None
        return given if has_codes and pieces > len(survey.areas) else both
    psus = len(np.unique(survey.sampling.psu[: len(survey.y)]))
    if name in (survey.roles.area, *survey.roles.area_columns) or pieces > _MOST_PIECES * psus:
        return given
    try:
        plain(both)
    except InputError:  # As where each PSU is a single unit.
        return given
    return both
