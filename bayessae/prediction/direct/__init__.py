"""Direct estimates: each area from its own sample alone."""

from bayessae.prediction.direct.estimates import direct, direct_for

__all__ = ["direct", "direct_for"]
