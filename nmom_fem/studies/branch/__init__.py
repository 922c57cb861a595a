"""Branches of solutions along a parameter, with their folds and bifurcations."""
