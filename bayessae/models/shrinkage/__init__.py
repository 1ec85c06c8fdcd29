"""Blocks of coefficients that are shrunk by variances of their own, added to any model.

V gains Σ τ²MM' over the blocks M of a survey's context. Each class here wraps the model's own, and
puts the τ² after its components and its parameters.
"""

from bayessae.models.shrinkage.likelihood import ShrunkenLikelihood
from bayessae.models.shrinkage.structure import ShrunkenStructure
from bayessae.models.shrinkage.variances import ShrunkenVariances

__all__ = ["ShrunkenLikelihood", "ShrunkenStructure", "ShrunkenVariances"]
