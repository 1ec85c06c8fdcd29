"""What a result says of the model's misfit: its table, and its warnings."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bayessae.data.observations import Survey
from bayessae.errors import Rank, warn
from bayessae.indicators import Indicator
from bayessae.misfit.check import Finding
from bayessae.targets.answers import Answer

Findings = Mapping[tuple[Indicator, int], Finding]  # By indicator and response.

_REMEDY = "Give robust=True (--robust) to correct for this"


def misfit_table(
    findings: Findings, answer: Answer, rows: Sequence[tuple[str, Indicator]]
) -> pd.DataFrame:
    """For each response, a row for each of these names, with what was found of its indicator."""
    table = []
    for k in range(len(answer.target.survey.responses)):
        for name, indicator in rows:
            found = answer.misfit.get((indicator, k), {})
            checked = findings[indicator, k]._asdict()
            table.append({**checked, "indicator": name, "corrected": bool(found), **found})
    return pd.DataFrame(table)


def warn_of_misfit(survey: Survey, findings: Findings, *, is_corrected: bool) -> list[str]:
    said = []
    for (indicator, k), finding in findings.items():
        scale = _advice_on_scale(survey, k) if finding.is_gross and indicator.is_mean else ""
        if is_corrected:
            doubt = scale and f"{finding.in_words()} The estimates are corrected for that.{scale}"
        elif finding.missed:
            weights = "" if survey.weights_column else ", and give the model the survey's weights"
            doubt = (
                f"{finding.in_words()} The areas' estimates are probably off by as much, and their "
                f"intervals too short. {_REMEDY}{weights}.{scale}"
            )
        else:
            doubt = (
                indicator.doubt_if_uncorrected and f"{indicator.doubt_if_uncorrected} {_REMEDY}."
            )
        if doubt:
            topic = f"misfit of the {finding.indicator} of {finding.response}"
            said.append(warn(doubt, Rank.WRONG, topic))
    return said


def _advice_on_scale(survey: Survey, k: int) -> str:
    values = survey.values[:, k]
    shift = np.abs(values).mean() / 4 - min(values.min(), 0)
    return (
        " A miss so large means that the scale is wrong, as with a small shift on many zeros: "
        f"try log({survey.responses[k].name} + {float(f'{shift:.2g}'):.15g})."
    )
