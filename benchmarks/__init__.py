"""Timings and long simulations. Each writes its table into the page of the docs that holds it."""
