"""The sets on which a solution is a minimum, one a file.

A `Manifold` is geometry alone: a retraction that pulls a state onto it, and a projection onto its
tangent space. A `Point` is a state on it, with its energy and its residual.
"""
