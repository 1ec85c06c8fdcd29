"""The simulations in docs/coverage.md and docs/validation.md. All use one seed, chosen beforehand."""

SEED = 1
