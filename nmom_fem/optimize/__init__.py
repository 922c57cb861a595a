"""The iteration. It knows no UFL, files or printing.

An `Objective` is the energy on a manifold, with a `Preconditioner` and perhaps a `Pin`. A method is
a direction and a step rule, and `minimise` is the one loop that runs them all.
"""
