"""Pulsars, selections of their TOAs, and the files that hold them."""
