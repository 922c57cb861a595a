"""Estimating errors, telling rivals apart by them, and refining."""
