"""The marginal likelihood as one PyTensor operation, with its first and second derivatives.

It runs the kernel that the frequentist fit uses. A graph of a few nodes compiles in a fraction of
the time of the same algebra spelt out, and it is the same graph for every data set.
"""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayessae.models import kernels
from bayessae.models.logistic import LogisticLikelihood


class _Kernel(Op):
    """A compiled function of (φ, layout, df, basis, x, y)."""

    __props__ = ()
    kernel: Any
    ranks: tuple[int, ...]  # The number of axes of each output.

    def make_node(self, *inputs: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.ranks]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Any, inputs: list[Any], outputs: list[Any]) -> None:
        results = self.kernel(*(np.array(value, order="C") for value in inputs))
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result


class LikelihoodHessian(_Kernel):
    """The second derivatives in φ. It has no gradient, so asking for a third one raises."""

    kernel, ranks = staticmethod(kernels.hessian), (2,)


class RestrictedLikelihood(_Kernel):
    """The log likelihood, and its gradient in φ."""

    kernel, ranks = staticmethod(kernels.value_and_score), (0, 1)

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        of_value, of_score = cotangents
        parts = []
        if not isinstance(of_value.type, DisconnectedType):
            parts.append(of_value * outputs[1])
        # Only a second derivative comes here, so sampling never pays for the Hessian.
        if not isinstance(of_score.type, DisconnectedType):
            parts.append((of_score[:, None] * LikelihoodHessian()(*inputs)).sum(axis=0))
        data = [grad_not_implemented(self, i, inputs[i]) for i in range(1, len(inputs))]
        return [sum(parts[1:], parts[0]), *data]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # Its name before PyTensor 3.


class IntegratedLikelihood(Op):
    """A logistic model's log likelihood and its gradient, at σv, any σu, and the coefficients."""

    def __init__(self, likelihood: LogisticLikelihood) -> None:
        self._likelihood = likelihood

    def make_node(self, point: Any) -> Any:
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in (0, 1)]
        return Apply(self, [pt.as_tensor_variable(point)], outputs)

    def perform(self, node: Any, inputs: Any, outputs: Any) -> None:
        sds, coefficients = np.split(inputs[0], [levels := self._likelihood.levels])
        at = self._likelihood.expand(coefficients, self._likelihood.sds(sds**2))
        outputs[0][0], outputs[1][0] = np.array(at.loglik), np.r_[at.by_sd[:levels], at.score]

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        if not isinstance(cotangents[1].type, DisconnectedType):
            return [grad_not_implemented(self, 0, inputs[0])]
        return [cotangents[0] * outputs[1]]

    if not hasattr(Op, "pullback"):
        L_op = pullback


@register_funcify_and_cache_key(_Kernel)
def _for_numba(op: Any, node: Any = None, **options: Any) -> tuple[Any, str]:
    # The kernel is linked into what PyTensor caches, so its source must be part of the key.
    source = Path(kernels.__file__).read_bytes() + type(op).__name__.encode()
    return op.kernel, hashlib.sha256(source).hexdigest()
