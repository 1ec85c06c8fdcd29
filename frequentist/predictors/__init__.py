"""The empirical best predictor of means: in closed form, or by quadrature on any other scale."""

from __future__ import annotations

from bayessae.data.responses import Responses
from bayessae.integration.area_values import AreaValues
from bayessae.integration.bins import Bins
from bayessae.integration.sums import Sums
from bayessae.numerics.arrays import Array
from frequentist.parameters import Parameters
from frequentist.predictors.areas import AreaPredictor
from frequentist.predictors.base import Predictor, Setup
from frequentist.predictors.closed_form import ClosedFormPredictor
from frequentist.predictors.numerical import NumericalPredictor

__all__ = ["Predictor", "Setup", "predictor_for"]

_KINDS: dict[type, type[Predictor]] = {
    Sums: ClosedFormPredictor,
    Bins: NumericalPredictor,
    AreaValues: AreaPredictor,
}


def predictor_for(
    setup: Setup, fitted: Parameters, y: Array, responses: Responses | None = None
) -> Predictor:
    """`responses` is the scale of `fitted` and `y`, if that is not the model's own."""
    return _KINDS[type(setup.summary)](setup, fitted, y, responses)
