"""The models: what is observed, how it varies, and the algebra that follows."""

from bayessae.models.fay_herriot import FayHerriot
from bayessae.models.multivariate import Multivariate
from bayessae.models.multivariate_fay_herriot import MultivariateFayHerriot
from bayessae.models.nested_error import NestedError
from bayessae.models.rao_yu import RaoYu
from bayessae.models.spatial import SpatialFayHerriot
from bayessae.models.two_fold import TwoFold

__all__ = [
    "FayHerriot",
    "Multivariate",
    "MultivariateFayHerriot",
    "NestedError",
    "RaoYu",
    "SpatialFayHerriot",
    "TwoFold",
]
