"""Abaqus input files: cut into cards, which give the cells, and the sets as groups."""
