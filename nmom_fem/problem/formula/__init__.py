"""Formulas typed as on paper: their tokens, their syntax and their meaning in UFL."""
