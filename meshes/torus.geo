// The surface of a torus with radii 1 and 0.4, in second-order triangles. It has no boundary.
SetFactory("OpenCASCADE");

Torus(1) = {0, 0, 0, 1, 0.4};
Delete { Volume{1}; }

Physical Surface("torus", 1) = {1};

Mesh.MeshSizeMax = 0.135;
Mesh.ElementOrder = 2;
