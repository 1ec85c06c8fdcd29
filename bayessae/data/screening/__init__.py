"""Looking for the faults of a survey that no single cell shows. A census's are in `census/`.

tally       a column's distinct values and their counts, from which the next three work
codes       numbers that are codes for missing values
coded       the warning of such codes, and how grave it is
heaps       top codes, bottom codes, and gaps that were filled in
design      weights, household sizes and PSUs that are not what they were given as
repeats     units that have several rows
replicates  replicate weights that do not fit their declaration
columns     every column of numbers that a model reads, through those checks
"""
