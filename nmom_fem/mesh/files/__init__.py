"""Mesh files: a reader gives `Contents`, which are repaired, built into a mesh and tagged."""

from nmom_fem.mesh.files.read import read_mesh

__all__ = ["read_mesh"]
