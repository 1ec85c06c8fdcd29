"""Which observations are left out together: whole PSUs of every area, and then whole areas."""

from __future__ import annotations

import numpy as np
import pandas as pd

from bayessae.data.observations import Survey, UnitSurvey
from bayessae.numerics.arrays import Array

_NEGLIGIBLE = 1e-9  # Of a direction's sum of squares in the whole survey.


def of_psus(survey: UnitSurvey, folds: int, rng: np.random.Generator) -> Array:
    """(folds, n) masks. Each area's PSUs are dealt out in turn, one stratum after another."""
    design = survey.sampling.of_model()
    area = _by_content(survey, survey.area)
    psu = _by_content(survey, area * (design.psu.max() + 1) + design.psu)
    stratum, first = _by_content(survey, design.stratum), np.unique(psu, return_index=True)[1]
    dealt = np.argsort(np.lexsort((rng.random(len(first)), stratum[first], area[first])))
    return _masks(survey, psu, dealt % folds, folds)


def of_areas(survey: Survey, folds: int, rng: np.random.Generator) -> Array:
    """(folds, n) masks. Areas are dealt out by sample size, so that the folds are alike."""
    area = _by_content(survey, survey.area)
    sizes = np.bincount(area)
    dealt = np.argsort(np.lexsort((rng.random(len(sizes)), sizes)))
    return _masks(survey, area, dealt % folds, folds)


def _by_content(survey: Survey, member: Array) -> Array:
    """Number the sets of observations by their values, so that labels and units change no fold.

    Single units of the same value and weight keep the survey's own order.
    """
    weights = np.ones(len(member)) if survey.weights is None else survey.weights
    ranks = pd.DataFrame({"value": survey.values[:, 0], "weight": weights}).rank().fillna(0)
    _, first, number = np.unique(member, return_index=True, return_inverse=True)
    totals = [np.bincount(number, ranks[name]) for name in ("weight", "value")]
    return np.argsort(np.lexsort((first, *totals)))[number]


def _masks(survey: Survey, member: Array, fold: Array, folds: int) -> Array:
    """A set stays in if some coefficient rests on its fold alone, as a rare category's may."""
    basis, masks = np.linalg.qr(survey.x)[0], fold[member] == np.arange(folds)[:, None]
    for left_out in masks:
        squares, directions = np.linalg.eigh(basis[~left_out].T @ basis[~left_out])
        lost = (basis @ directions[:, squares < _NEGLIGIBLE]) ** 2
        left_out &= ~np.isin(member, member[lost.sum(axis=1) > _NEGLIGIBLE])
    return masks
