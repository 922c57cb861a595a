"""Unstable solutions of semilinear elliptic PDEs by Nehari manifold optimization."""

__version__ = "0.1.0"
