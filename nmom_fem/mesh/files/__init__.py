"""Users' mesh files, read into DOLFINx on any number of ranks."""

from nmom_fem.mesh.files.read import read_mesh

__all__ = ["read_mesh"]
