"""Mock data, and calibration against it."""
