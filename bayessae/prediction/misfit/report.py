"""What a result says of the model's misfit: its table, and its warnings."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bayessae.errors import InputError, Rank, warn
from bayessae.indicators import Indicator, is_mean
from bayessae.models.base import Model
from bayessae.prediction.misfit.check import Finding
from bayessae.prediction.misfit.correction import Correction

_REMEDY = "Give robust=True (--robust) to correct for this"


def is_robust(model: Model, robust: bool | None) -> bool:
    """The user's choice, or else whether the model was given weights."""
    if robust and not model.survey.needs_population:
        raise InputError(
            "robust=True compares units with the model, so it needs a unit-level model. An "
            "area-level model's direct estimates already carry the design."
        )
    return model.survey.roles.weights is not None if robust is None else robust


def misfit_of(
    model: Model,
    findings: list[Finding],
    indicators: tuple[Indicator, ...],
    correction: Correction | None,
) -> dict[str, Any]:
    """The `misfit` and the `notes` of a result, which was corrected if there is a `correction`."""
    if not model.survey.needs_population:
        return {"misfit": None, "notes": ()}
    rows = []
    for (k, j), finding in zip(
        np.ndindex(len(model.response_names), len(indicators)), findings, strict=True
    ):
        found = {} if correction is None else correction.found(k, j)
        rows.append(
            finding._asdict() | {"indicator": indicators[j].name, "corrected": bool(found)} | found
        )
    table = pd.DataFrame(rows).drop(columns=[] if model.vector_valued else ["response"])
    doubts = {
        f"misfit of the {finding.indicator} of {finding.response}": _doubt(
            model, finding, one, corrected=correction is not None
        )
        for finding, one in zip(findings, indicators * len(model.response_names), strict=True)
    }
    warned = [warn(doubt, Rank.WRONG, topic) for topic, doubt in doubts.items() if doubt]
    notes = [] if correction is None else correction.notes()
    return {"misfit": table, "notes": (*notes, *warned)}


def _doubt(model: Model, finding: Finding, indicator: Indicator, *, corrected: bool) -> str:
    scale = ""
    if finding.is_gross and is_mean(indicator):
        values = model.survey.values[:, model.response_names.index(finding.response)]
        shift = np.abs(values).mean() / 4 - min(values.min(), 0)
        scale = (
            " A miss so large means that the scale is wrong, as with a small shift on many zeros: "
            f"try log({finding.response} + {float(f'{shift:.2g}'):.15g})."
        )
    if corrected:
        return f"{finding.in_words()} The estimates are corrected for that.{scale}" if scale else ""
    weights = "" if model.survey.roles.weights else ", and give the model the survey's weights"
    if finding.missed:
        return (
            f"{finding.in_words()} The areas' estimates are probably off by as much, and their "
            f"intervals too short. {_REMEDY}{weights}.{scale}"
        )
    if indicator.family == "gini":
        return (
            "The model gives every area nearly the same inequality, so on real data its intervals "
            f"for Gini are far too short. {_REMEDY}."
        )
    return ""
