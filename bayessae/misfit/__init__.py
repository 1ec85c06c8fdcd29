"""How far the model misses the survey, and the correction of `robust=True`.

The correction runs down this list.

constants    every number that was chosen and not derived, with its reason
twins        samples as the fitted model expects them
sampled      the sample in the rows that the correction learns from
gaps         each row's direct estimate against its twins'
smoothing    what those gaps share, and what is each row's own
terms        the term to add to one indicator of one response
spike        that term, for quantiles that fall on a heap of values at the minimum
odds         that term, for the share of a logistic model
rare         that term, for a rate of which the sample has few cases
counted_gaps the smoothing that it needs, of counts
correction   the step that adds the terms to posterior draws and to EB results

Beside it, `check` sets the whole survey against its twins, `coverage` judges uncorrected intervals
by the corrected ones, and `report` says what they found. `dependence` looks for effects of PSUs and
regions that the model lacks.
"""
