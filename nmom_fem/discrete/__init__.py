"""Finite elements, with no physics in them.

A `Discretisation` is a Lagrange space with its held unknowns and its quadrature. A state is a numpy
array of the unknowns that this rank owns. An `Assembler` turns UFL forms into such arrays and into
PETSc matrices, and a `RieszMap` inverts a positive matrix by a factor or by multigrid.
"""
