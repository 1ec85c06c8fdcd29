"""The Bayesian answer. PyMC, nutpie and ArviZ are imported only by the modules that need them."""

from bayessae.runtime.caches import provide_caches

provide_caches()
