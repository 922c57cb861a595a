"""The stages from a problem to a verified solution."""
