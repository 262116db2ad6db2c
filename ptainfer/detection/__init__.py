"""Detection statistics."""
