"""What is kept of a census, so that draws and replicates need no pass of their own."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from bayessae.numerics.arrays import Array
from bayessae.prediction.area_values import AreaValues
from bayessae.prediction.bins import Bins
from bayessae.prediction.state import State
from bayessae.prediction.sums import Sums
from bayessae.prediction.target import Target

MeanSummary = Sums | Bins | AreaValues


class Summary:
    """The census about a typical β (p,) and error covariance (r, r). Each part is made when needed.

    `betas` are the values that it will be used at, against which its accuracy is checked.
    """

    def __init__(
        self, target: Target, beta: Array, error_cov: Array, betas: Array | None = None
    ) -> None:
        self._target, self._survey, self._betas = target, target.model.survey, betas
        effects, survey = np.zeros((1, len(target.group_row), len(error_cov))), self._survey
        self.typical = State(beta[None], error_cov[None], effects, survey.y[None], survey.responses)

    def checked(self, betas: Array) -> Summary:
        """The same for use at these `betas`, with the passes already made."""
        other = Summary(self._target, self.typical.beta[0], self.typical.error_cov[0], betas)
        vars(other).update({k: v for k, v in vars(self).items() if k in ("_sums", "_bins")})
        return other

    @cached_property
    def _sums(self) -> Sums:
        return Sums(self._target.census, self._survey, self.typical.beta[0])

    @cached_property
    def _bins(self) -> list[Bins]:
        # A simulation may set the error variance to zero, and a bin still needs a width.
        least = 1e-4 * self._target.model.variances.residual
        variances = np.maximum(np.diag(self.typical.error_cov[0]), least)
        census, beta = self._target.census, self.typical.beta[0]
        return [Bins(census, self._survey, beta, one, k) for k, one in enumerate(variances)]

    @cached_property
    def bins(self) -> list[Bins]:
        """Those of each response."""
        return [one if self._betas is None else one.checked(self._betas) for one in self._bins]

    @cached_property
    def of_means(self) -> MeanSummary:
        """Sums where the scales have closed forms, and otherwise the single response's bins."""
        if not self._survey.responses.have_closed_forms:
            return self.bins[0] if self._survey.needs_population else AreaValues(self._target)
        if self._betas is None:
            return self._sums
        return self._sums.checked(self._betas)
