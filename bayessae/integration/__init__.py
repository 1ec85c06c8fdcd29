"""Integrating over a census: from parameters and effects to the values of a target's rows."""
