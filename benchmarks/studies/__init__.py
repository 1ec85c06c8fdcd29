"""The simulations in docs/coverage.md and docs/validation.md."""

SEED = 1
