"""The linearised equation at a solution, one angular mode at a time.

A `Sector` holds the perturbations that the mesh shows, or those of one mode that it hides. Its
`Operators` act on one or more vectors of the level, end to end.
"""
