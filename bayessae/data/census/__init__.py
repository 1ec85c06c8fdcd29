"""A population, read once and matched to a survey."""
