"""Timing-model fits and spectra of timing noise."""
