"""Estimates from the survey alone, their design-based variances, and smoothing those."""
