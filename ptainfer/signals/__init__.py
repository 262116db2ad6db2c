"""What a user declares: white noise, timing model, processes and delays."""
