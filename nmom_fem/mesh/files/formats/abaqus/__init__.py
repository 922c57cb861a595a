"""Abaqus input files: cut into cards, rewritten for meshio, and their sets read as groups."""
