"""From a formula's text to the responses and the design matrix."""
