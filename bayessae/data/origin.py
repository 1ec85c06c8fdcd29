"""What an area-level model's direct estimates are of, where they were made from records here."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True)
class Origin:
    """Plain data, since a saved posterior holds it."""

    name: str
    kind: str  # With `definition`, as the indicator has them.
    definition: Any
    line: str  # In words, for a poverty indicator.
    counts_persons: bool
    arguments: str  # Those of `from_survey`, as they would be typed.
    is_share: bool  # A poverty indicator, or the mean of a column of 0 and 1.
    adds_up: bool  # Whether a region's value is the mean of its areas', as a median's is not.
