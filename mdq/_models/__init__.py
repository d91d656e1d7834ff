"""Bridges to NumPyro, PyMC and ArviZ."""
