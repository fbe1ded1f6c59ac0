// The periodic unit cell with a disc of radius 0.3 at its centre, in curved triangles.
// Cells: 1 disc, 2 matrix.    gmsh -2 inclusion_cell.geo
DefineConstant[ size = 0.08, radius = 0.3 ];

Point(1) = {0, 0, 0, size};
Point(2) = {1, 0, 0, size};
Point(3) = {1, 1, 0, size};
Point(4) = {0, 1, 0, size};
Line(1) = {1, 2};
Line(2) = {2, 3};
Line(3) = {4, 3};
Line(4) = {1, 4};

Point(5) = {0.5, 0.5, 0, size};
For k In {0:3}
  Point(6 + k) = {0.5 + radius * Cos(k * Pi / 2), 0.5 + radius * Sin(k * Pi / 2), 0, size};
EndFor
For k In {0:3}
  Circle(5 + k) = {6 + k, 5, 6 + (k + 1) % 4};
EndFor

Curve Loop(1) = {5:8};
Curve Loop(2) = {1, 2, -3, -4};
Plane Surface(1) = {1};
Plane Surface(2) = {2, 1};

// Opposite faces get the same nodes.
Periodic Curve{2} = {4} Translate{1, 0, 0};
Periodic Curve{3} = {1} Translate{0, 1, 0};

Physical Surface("disc", 1) = {1};
Physical Surface("matrix", 2) = {2};
Mesh.ElementOrder = 2;
