// A quarter of the ring between the radii 0.5 and 1, in curved triangles.
// Cells: 1. Facets: 1 inner arc, 2 outer arc, 3 straight ends.    gmsh -2 quarter_ring.geo
DefineConstant[ size = 0.08, inner = 0.5, outer = 1 ];

Point(1) = {0, 0, 0, size};
Point(2) = {inner, 0, 0, size};
Point(3) = {outer, 0, 0, size};
Point(4) = {0, outer, 0, size};
Point(5) = {0, inner, 0, size};
Line(1) = {2, 3};
Circle(2) = {3, 1, 4};
Line(3) = {4, 5};
Circle(4) = {5, 1, 2};
Curve Loop(1) = {1:4};
Plane Surface(1) = {1};

Physical Surface("ring", 1) = {1};
Physical Curve("inner", 1) = {4};
Physical Curve("outer", 2) = {2};
Physical Curve("ends", 3) = {1, 3};
Mesh.ElementOrder = 2;
