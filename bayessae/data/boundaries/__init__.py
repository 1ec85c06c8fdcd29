"""The shapes of a map: reading them, which area each belongs to, and which of them touch."""

from bayessae.data.boundaries.shapes import GAPS, Boundaries
from bayessae.data.boundaries.sources import MapSource, is_map

__all__ = ["GAPS", "Boundaries", "MapSource", "is_map"]
