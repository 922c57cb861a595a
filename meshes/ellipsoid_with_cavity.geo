// An ellipsoid with a spherical cavity off its centre, in second-order tetrahedra.
SetFactory("OpenCASCADE");

Sphere(1) = {0, 0, 0, 1};
Dilate {{0, 0, 0}, {1.5, 1, 0.8}} { Volume{1}; }
Sphere(2) = {0.5, 0.1, 0, 0.4};
BooleanDifference(3) = { Volume{1}; Delete; }{ Volume{2}; Delete; };

cavity() = Surface In BoundingBox {0, -0.4, -0.5, 1, 0.6, 0.5};
outer() = Surface{:};
outer() -= cavity();

Physical Volume("body", 1) = {3};
Physical Surface("outer", 1) = {outer()};
Physical Surface("cavity", 2) = {cavity()};

Mesh.MeshSizeMax = 0.13;
Mesh.ElementOrder = 2;
