"""The empirical best predictor of means: in closed form, or by quadrature on any other scale."""

from __future__ import annotations

from bayessae.data.responses import Responses
from bayessae.numerics.arrays import Array
from bayessae.prediction.area_values import AreaValues
from bayessae.prediction.bins import Bins
from bayessae.prediction.summary import MeanSummary
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target
from frequentist.parameters import Parameters
from frequentist.predictors.areas import AreaPredictor
from frequentist.predictors.base import Predictor
from frequentist.predictors.closed_form import ClosedFormPredictor
from frequentist.predictors.numerical import NumericalPredictor
from frequentist.pseudo import Weighting

__all__ = ["Predictor", "predictor_for"]

_KINDS: dict[type, type[Predictor]] = {
    Sums: ClosedFormPredictor,
    Bins: NumericalPredictor,
    AreaValues: AreaPredictor,
}


def predictor_for(
    target: Target,
    summary: MeanSummary,
    fitted: Parameters,
    y: Array,
    method: str,
    correction: str,
    responses: Responses | None = None,
    weighting: Weighting | None = None,
) -> Predictor:
    """`responses` is the scale of `fitted` and `y`, if that is not the model's own."""
    kind = _KINDS[type(summary)]
    responses = responses or target.model.survey.responses
    return kind(target, summary, fitted, y, method, correction, responses, weighting)
