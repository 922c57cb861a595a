"""Finding points in a mesh, and taking functions from one mesh to another."""
