"""Mesh with Gmsh, and save as DOLFINx's XDMF: make_mesh.py square|ellipsoid SIZE FILE."""

import sys

from mpi4py import MPI  # isort: skip
import dolfinx.io.gmsh
import gmsh

shape, size, path = sys.argv[1:]
dimension = 2 if shape == "square" else 3
gmsh.initialize()
gmsh.option.setNumber("General.Terminal", 0)
if shape == "square":
    body = gmsh.model.occ.addRectangle(-1, -1, 0, 2, 2)
else:
    body = gmsh.model.occ.addSphere(0, 0, 0, 1)
    gmsh.model.occ.dilate([(3, body)], 0, 0, 0, 1, 0.85, 0.7)
gmsh.model.occ.synchronize()
gmsh.model.addPhysicalGroup(dimension, [body])
for bound in ("Min", "Max"):
    gmsh.option.setNumber(f"Mesh.MeshSize{bound}", float(size))
# Plain Delaunay: the default in 2D would fill the square with a regular pattern.
gmsh.option.setNumber("Mesh.Algorithm", 5)
gmsh.model.mesh.generate(dimension)
gmsh.model.mesh.setOrder(dimension - 1)
mesh = dolfinx.io.gmsh.model_to_mesh(gmsh.model, MPI.COMM_SELF, 0, gdim=dimension).mesh
with dolfinx.io.XDMFFile(MPI.COMM_SELF, path, "w") as file:
    file.write_mesh(mesh)
