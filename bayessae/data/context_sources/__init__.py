"""Reading context: from a census, from a table of covariates, and from who borders on whom."""

from bayessae.data.context_sources.reading import read_context

__all__ = ["read_context"]
