"""One reader for each family of formats. Each returns the `Contents` of a `MeshFile`."""
