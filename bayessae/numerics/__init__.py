"""Arithmetic that knows nothing of surveys: arrays, random streams and the optimiser."""
