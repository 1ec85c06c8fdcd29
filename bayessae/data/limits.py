"""The stated limits. Each lies above real use, and input beyond it is refused before any work."""

MAX_TABLE_COLUMNS = 20_000
MAX_DESIGN_COLUMNS = 1_000

# Draws times estimates.
MAX_DRAWN_VALUES = 400_000_000
# Replicates of a bootstrap or a study, simulated populations, and tuning steps.
MAX_REPETITIONS = 1_000_000
MAX_DRAWS = 10_000_000  # Of all chains together.
MAX_CHAINS = 1_000
MAX_FOLDS = 1_000
MAX_SCENARIO_UNITS = 50_000_000  # A named scenario's population is held in memory.

MAX_FORMULA_LENGTH = 20_000
# Brackets and operations, one inside another.
MAX_NESTING = 50
# Variables in one interaction.
MAX_INTERACTION = 6
# Of a polynomial or a spline.
MAX_DEGREE = 20
MAX_TRIALS = 10_000_000  # A survey of counts is held as single units.
