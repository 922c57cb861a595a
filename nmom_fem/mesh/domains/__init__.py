"""The built-in domains: their names, shapes and meshes."""
