"""The logistic mixed model of `logit(y)`. The effects are integrated out by quadrature.

powers        what each unit counts for in the likelihood, given the sampling design
regression    the fit without effects, which finds separation; and the weak prior of β
separation    which categories give only one answer
kernels       the integral over one area's effects, and draws of them, compiled
likelihood    the likelihood with its derivatives, and the effects given the sample
working       a Gaussian model that touches it at one point
maximum       the maximum likelihood fit
importance    draws of the parameters: from the working model, weighed by the likelihood
"""

from bayessae.models.logistic.likelihood import LogisticLikelihood

__all__ = ["LogisticLikelihood"]
