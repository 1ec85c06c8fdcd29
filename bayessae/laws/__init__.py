"""How a unit's value varies, given its linear predictor. Each way is one `Law`.

`from_pymc(..., law=)` takes `Bernoulli`, or a subclass of `Law` that you write.
"""

from bayessae.laws.bernoulli import Bernoulli
from bayessae.laws.law import Law

__all__ = ["Bernoulli", "Law"]
