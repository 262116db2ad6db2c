"""Samplers, optimisers and their diagnostics."""
