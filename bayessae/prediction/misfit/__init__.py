"""How far the model misses the survey, and the correction of `robust=True`.

twins        samples as the fitted model expects them
check        the whole survey against its twins, for the warning
sampled      the sample in the terms of a result's rows
gaps         each row's direct estimate against its twins'
smoothing    what those gaps share, and what is each row's own
spike        quantiles that fall on a heap of values at the minimum
terms        the term to add to one indicator of one response
rare         that term, for poverty where the sample has few poor
counted_gaps the smoothing that it needs, of counts
correction   adding the terms to posterior draws and to EB results
report       the table and the warnings of a result
"""

from bayessae.prediction.misfit.check import check_indicators
from bayessae.prediction.misfit.correction import Correction
from bayessae.prediction.misfit.report import is_robust, misfit_of
from bayessae.prediction.misfit.twins import Fitted

__all__ = ["Correction", "Fitted", "check_indicators", "is_robust", "misfit_of"]
