"""Assembled operators: the H-inner product, its Riesz map and eigenpairs."""
