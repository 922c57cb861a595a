"""Meshes: where they come from, how they change, and how points are found in them.

A `TaggedMesh` is a DOLFINx mesh with named boundaries and regions, and a record of its source.
It is built from a description (`domains`) or read (`files`), and partitioned (`distribution`).
A `MeshChange`, such as a refinement, carries functions and tags to another mesh.
A `Component` is one scalar field as arrays by cell; a `Locator` (`points`) evaluates it anywhere.
"""
