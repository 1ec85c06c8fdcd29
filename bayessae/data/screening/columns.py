"""Looking through every column of numbers that a model reads from its survey."""

from __future__ import annotations

import re
from contextlib import suppress
from functools import partial

import numpy as np
import pandas as pd

from bayessae.data.formula.design import Design
from bayessae.data.formula.evaluation import is_numeric
from bayessae.data.roles import Roles
from bayessae.data.screening.coded import Source, check_for_codes
from bayessae.data.screening.codes import COVARIATE, OF_DESIGN, RESPONSE, SKEWED, Kind
from bayessae.data.screening.heaps import check_for_heaps
from bayessae.errors import InputError, Rank, muted, warn

_NAME_OF_ERROR = re.compile(
    r"(^|[\W_])(r?se|sd|cv|moe|std|st(an)?d(ard)?[\W_]?(err(or)?|dev(iation)?))($|[\W_])",
    re.IGNORECASE,
)
_NAME_OF_SQUARE = re.compile(r"var|sq|2", re.IGNORECASE)


def screen(frame: pd.DataFrame, design: Design, roles: Roles, table: str) -> list[str]:
    """Its warnings. An area-level model's unsampled rows have covariates too."""
    source, area = Source(table, "survey", bool(roles.errors)), frame[roles.area]
    check, said = partial(check_for_codes, area=area, source=source), []
    x = np.ones((len(frame), 1))
    # An unsampled area's row that cannot be coded is refused by its prediction, and not by the fit.
    with muted(), suppress(InputError):
        x = design.matrix(frame, table, [])
    for name in (formula.response for formula in design.formulas):
        said += (coded := check(frame[name], kind=RESPONSE))
        if not roles.errors:
            values = frame[name].to_numpy(float)
            said += check_for_heaps(values, pd.factorize(area)[0], x, name, table)
            said += [] if coded else _warn_of_answers(np.unique(values), name)
    for name in design.amounts:
        said += check(frame[name], kind=kind_of(name, design), design=x)
    for name in filter(None, [*roles.errors, roles.sample_size, roles.size]):
        said += check(frame[name], kind=OF_DESIGN) if is_numeric(frame[name]) else []
    return said + _warn_of_standard_errors(roles.variance or "")


def kind_of(covariate: str, design: Design) -> Kind:
    """A far value matters less where the formula takes a function of it, such as its log."""
    return COVARIATE if covariate in design.columns else SKEWED


def _warn_of_answers(distinct: np.ndarray, name: str) -> list[str]:
    """Two or three small whole numbers, other than 0 and 1, are seldom amounts."""
    are_small = np.isin(distinct, range(6)).all() and 1 in distinct
    if not are_small or len(distinct) > 3 or distinct.max() == 1:
        return []
    either = " or ".join(f"{value:g}" for value in distinct[::-1])
    return [
        warn(
            f"Every value of {name!r} is {either}. Those look like "
            "codes of answers and are now averaged as amounts. For a share, code a yes as 1 and a "
            "no as 0, and blank the other answers.",
            Rank.WRONG,
            f"codes in {name}",
            size=1,
        )
    ]


def _warn_of_standard_errors(variance: str) -> list[str]:
    """Only its name tells such a column from one of variances."""
    if not _NAME_OF_ERROR.search(variance) or _NAME_OF_SQUARE.search(variance):
        return []
    return [
        warn(
            f"{variance!r} is given as the sampling variances, but is named like a standard error, "
            "a margin of error or a CV. Every estimate and interval would then be wrong. Give the "
            "squares of the standard errors, under a name such as 'variance'.",
            Rank.WRONG,
            size=1,
        )
    ]
