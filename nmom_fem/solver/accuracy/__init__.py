"""Estimate errors, rank solutions by them, and refine until they are small enough."""
