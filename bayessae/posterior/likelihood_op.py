"""The marginal likelihood as one PyTensor operation, with its gradient.

It runs the kernel that the frequentist fit uses. A graph of a few nodes compiles in a fraction of
the time of the same algebra spelt out, and it is the same graph for every data set.
"""

from __future__ import annotations

import hashlib
from pathlib import Path
from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import grad_not_implemented
from pytensor.graph.basic import Apply
from pytensor.graph.op import Op
from pytensor.link.numba.dispatch.basic import register_funcify_and_cache_key

from bayessae.models import kernels


class RestrictedLikelihood(Op):
    """From (φ, layout, df, basis, x, y) to the log likelihood followed by its gradient in φ."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Any:
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], [pt.dvector()])

    def perform(self, node: Any, inputs: list[Any], outputs: list[Any]) -> None:
        outputs[0][0] = kernels.value_and_score(*(np.array(value, order="C") for value in inputs))

    def pullback(self, inputs: list[Any], outputs: list[Any], cotangents: list[Any]) -> list[Any]:
        rest = [grad_not_implemented(self, i, inputs[i]) for i in range(1, len(inputs))]
        return [cotangents[0][0] * outputs[0][1:], *rest]

    if not hasattr(Op, "pullback"):
        L_op = pullback  # Its name before PyTensor 3.


@register_funcify_and_cache_key(RestrictedLikelihood)
def _for_numba(op: Any, node: Any = None, **options: Any) -> tuple[Any, str]:
    # The kernel is linked into what PyTensor caches, so its source must be part of the key.
    return kernels.value_and_score, hashlib.sha256(Path(kernels.__file__).read_bytes()).hexdigest()
