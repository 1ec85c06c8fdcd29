"""The Bayesian answer. PyMC, nutpie and ArviZ are imported only by the modules that need them."""
