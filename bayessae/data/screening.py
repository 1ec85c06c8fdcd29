"""Looking through every column of numbers that a model reads from its survey."""

from __future__ import annotations

from functools import partial

import pandas as pd

from bayessae.data.codes import FAR, NEAR, Tally, check_for_codes
from bayessae.data.formula.design import Design
from bayessae.data.formula.evaluation import is_numeric
from bayessae.data.heaps import check_for_heaps
from bayessae.data.roles import Roles
from bayessae.errors import muted


def screen(frame: pd.DataFrame, design: Design, roles: Roles, table: str) -> list[str]:
    """Warnings of codes and heaps. An area-level model's unsampled rows have covariates too."""
    check = partial(
        check_for_codes, area=frame[roles.area], table=table, names_areas=bool(roles.errors)
    )
    said = []
    for name in (formula.response for formula in design.formulas):
        said += check(frame[name])
        if not roles.errors:
            column = Tally.of(frame[name].to_numpy(float), pd.factorize(frame[roles.area])[0])
            said += check_for_heaps(column, name, table)
    with muted():
        x = design.matrix(frame, table, [])
    for name in design.amounts:
        said += check(frame[name], reach=reach_of(name, design), design=x)
    for name in filter(None, [*roles.errors, roles.sample_size, roles.size]):
        said += (
            check(frame[name], reach=FAR, piles_are_usual=True) if is_numeric(frame[name]) else []
        )
    return said


def reach_of(covariate: str, design: Design) -> float:
    """A far value matters less where the formula takes a function of it, such as its log."""
    return NEAR if covariate in design.columns else FAR
