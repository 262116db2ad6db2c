"""Units and conventions."""

DAY = 86400.0
YEAR = 365.25 * DAY
REFERENCE_FREQUENCY = 1400.0  # MHz; chromatic amplitudes are quoted here
