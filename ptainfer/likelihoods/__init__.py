"""From signals to a log-density."""
