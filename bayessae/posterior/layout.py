"""The dimensions and labels of the hierarchical model, shared by its builder and its reader."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from bayessae.data.groups import Groups
from bayessae.models.base import Model
from bayessae.models.structure import CONTEXT, Effect
from bayessae.numerics.arrays import Array

# Some samplers keep only the posterior group, so what `from_pymc` must know travels as a variable.
# Its value, the sum of (y_observed − mu)², ties each draw to the data. Its name goes on to list the
# parts that the user replaced: a constant for each would give ArviZ an undefined R-hat.
RECORD = "residual_squares"
LIKELIHOOD = "likelihood"
_OWN = "_own_"


def record_name(replaced: Iterable[str]) -> str:
    return _OWN.join([RECORD, *replaced])


def replaced_in(record: str) -> list[str]:
    return record.split(_OWN)[1:]


def coordinates(model: Model) -> dict[str, list[Any]]:
    """The labels along each dimension. An observation's is its index in `model.data`."""
    survey, names = model.survey, model.response_names
    clusters = zip(survey.group_area, survey.group_cluster, strict=True)
    labels: dict[str, list[Any]] = {
        "observation": np.sort(survey.rows).tolist(),
        "coefficient": list(survey.design.names),
        "area": [str(label) for label in survey.areas],
        "cluster": [f"{survey.areas[i]}:{survey.clusters[j]}" for i, j in clusters],
        "response": names,
        "time": [str(label) for label in survey.periods],
    }
    if len(names) > 1:
        pairs = zip(*np.tril_indices(len(names), -1), strict=True)
        labels["response_pair"] = [f"{names[i]}, {names[j]}" for i, j in pairs]
    if survey.context is not None:
        blocks = survey.context.blocks
        labels["context_term"] = [f"{one.measures.name}: {n}" for one in blocks for n in one.names]
    return labels


def context_dims(model: Model) -> list[str]:
    return ["context_term", "response"] if model.response_names[1:] else ["context_term"]


def dims_of_effects(model: Model) -> dict[str, list[str]]:
    """For everything that is added to x'β, by name."""
    dims = {effect.name: effect_dims(effect) for effect in model.structure.effects}
    return dims | ({} if model.survey.context is None else {CONTEXT: context_dims(model)})


def effect_dims(effect: Effect) -> list[str]:
    dims = ["cluster" if effect.by_cluster else "area"]
    if effect.basis.shape[-1] > 1:
        dims.append("time" if effect.by_period else "response")
    return dims


def replaced_mark(effect: str) -> str:
    """The name of the constant which says that this effect has a prior of the user's own."""
    return f"{effect}_has_own_prior"


def in_data_order(model: Model) -> Array:
    """The positions of the survey's observations, which are sorted by area, in `model.data`."""
    return np.argsort(model.survey.rows)


def owners_of(model: Model, effect: Effect) -> tuple[Array, Array]:
    """Each observation's area or cluster for this effect, and its period."""
    survey = model.survey
    owner = effect.owners(survey, Groups.of_survey(survey))[0]
    return owner[survey.group], survey.group_period[survey.group]
