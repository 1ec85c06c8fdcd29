"""Box and Cox's powers."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy.special import ndtr

from bayessae.errors import InputError
from bayessae.numerics.arrays import Array, expm1_over
from bayessae.scales.identity import Identity
from bayessae.scales.log import Log, smallest_shift
from bayessae.scales.transform import Transform

LOWEST_POWER, HIGHEST_POWER = -1.0, 2.0
CAP = 10  # In multiples of the sample's largest y + shift.
_MATERIAL = 0.01


@dataclass(frozen=True)
class BoxCox(Transform):
    """ℓ = ((y + shift)^λ − 1)/λ.

    A normal ℓ reaches values that no y has. For λ > 0 those lie below −1/λ, and give y + shift = 0.
    For λ < 0 they lie above, where y and its mean are infinite, so y + shift stops at `cap`.
    """

    power: float = 0.5
    shift: float = 0.0
    cap: float = np.inf
    fitted: bool = True

    keyword = "boxcox"
    usage = "boxcox(y), boxcox(y, 0.5)"

    @classmethod
    def from_formula(cls, *numbers: float) -> Transform:
        if len(numbers) > 1 or not all(LOWEST_POWER <= one <= HIGHEST_POWER for one in numbers):
            raise InputError(
                f"boxcox() takes the response and at most one power, from {LOWEST_POWER:g} to "
                f"{HIGHEST_POWER:g}, as in boxcox(income, 0.5)."
            )
        return cls(numbers[0], fitted=False) if numbers else cls()

    def for_sample(self, y: Array) -> Transform:
        shift = smallest_shift(y)
        if not self.fitted and self.power in (0, 1):
            return _PowerOne(shift - 1) if self.power else Log(shift)
        cap = CAP * float(y.max() + shift) if self.power < 0 else np.inf
        return replace(self, shift=shift, cap=cap)

    def candidate(self, position: float, y: Array) -> Transform:
        return BoxCox(LOWEST_POWER + float(position) * (HIGHEST_POWER - LOWEST_POWER)).for_sample(y)

    def with_parameters(self, parameters: dict[str, float], y: Array) -> Transform:
        return replace(self, power=parameters["lambda"]).for_sample(y)

    def forward(self, y: Array) -> Array:
        return expm1_over(np.log(y + self.shift), self.power)

    def inverse(self, modelled: Array) -> Array:
        with np.errstate(divide="ignore", over="ignore"):
            if self.power:
                modelled = np.log1p(np.maximum(self.power * modelled, -1)) / self.power
            return np.minimum(np.exp(modelled), self.cap) - self.shift

    def log_jacobian(self, y: Array) -> Array:
        return (self.power - 1) * np.log(y + self.shift)

    def undefined_for(self, y: Array) -> Array:
        return y + self.shift <= 0

    @property
    def limits(self) -> tuple[float, float]:
        return 0 - self.shift, self.cap - self.shift

    @property
    def is_fitted(self) -> bool:
        return self.fitted

    @property
    def parameters(self) -> dict[str, float]:
        return {"lambda": self.power, "shift": self.shift}

    @property
    def in_words(self) -> str:
        return f"the Box-Cox transformation with λ = {self.power:.3g}"

    def notes(self, name: str, y: Array) -> list[str]:
        shifted = f"{name} + {self.shift:.6g}" if self.shift else name
        note = f"The model is for the Box-Cox transformation of {shifted} with λ = {self.power:.4g}"
        note += ", the power that fits best." if self.fitted else "."
        if self.fitted and self.power in (LOWEST_POWER, HIGHEST_POWER):
            note += " That is the end of its range."
        lowest, highest = self.limits
        if self.power < 0:
            note += (
                " A negative power gives no finite mean, so predicted values are capped at "
                f"{highest:.6g}, {CAP} times the largest in the survey."
            )
        elif self.power > 0:
            note += f" Predicted values stop at a floor of {lowest:.6g}."
        return [note]

    def doubts(self, name: str, y: Array, fitted: Array, variance: float) -> list[str]:
        if self.power >= 0:
            return []
        capped = ndtr((fitted - self.threshold(self.limits[1])) / np.sqrt(variance)).mean()
        share = capped * self.cap / (y.mean() + self.shift)
        if share < _MATERIAL:
            return []
        return [
            f"With λ = {self.power:.3g}, values at the cap add about {share:.0%} to the mean of "
            f"{name!r}, so means, totals and Gini depend on that cap. Poverty rates and quantiles "
            f"do not. For means, use log({name}) or logshift({name})."
        ]


@dataclass(frozen=True)
class _PowerOne(Identity):
    """With λ = 1 the inverse is a line that needs no floor, and the model is the linear one."""

    serves_areas = False

    @property
    def parameters(self) -> dict[str, float]:
        return {"lambda": 1.0, "shift": self.shift + 1}
