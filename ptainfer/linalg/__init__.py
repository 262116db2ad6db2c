"""Array maths that knows no pulsars."""
