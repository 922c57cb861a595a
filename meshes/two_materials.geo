// The plate (-1.5, 1.5) x (-1, 1) with a round inclusion, in second-order triangles.
size = 0.1;

Point(1) = {-1.5, -1, 0, size};
Point(2) = {1.5, -1, 0, size};
Point(3) = {1.5, 1, 0, size};
Point(4) = {-1.5, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {3, 4};
Line(4) = {4, 1};
Curve Loop(1) = {1, 2, 3, 4};

// The inclusion has its centre at (0.5, 0), and radius 0.5.
Point(5) = {0.5, 0, 0, size};
Point(6) = {1, 0, 0, size};
Point(7) = {0.5, 0.5, 0, size};
Point(8) = {0, 0, 0, size};
Point(9) = {0.5, -0.5, 0, size};
Circle(5) = {6, 5, 7};
Circle(6) = {7, 5, 8};
Circle(7) = {8, 5, 9};
Circle(8) = {9, 5, 6};
Curve Loop(2) = {5, 6, 7, 8};

Plane Surface(1) = {1, 2};
Plane Surface(2) = {2};

Physical Surface("soft", 1) = {1};
Physical Surface("stiff", 2) = {2};
Physical Curve("bottom", 1) = {1};
Physical Curve("right", 2) = {2};
Physical Curve("top", 3) = {3};
Physical Curve("left", 4) = {4};

Mesh.ElementOrder = 2;
