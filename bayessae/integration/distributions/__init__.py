"""Poverty, quantiles and Gini from the bins of a census, without simulating single units."""

from bayessae.integration.distributions.rows import Distributions

__all__ = ["Distributions"]
