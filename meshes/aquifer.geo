// A buried river valley, 2.4 km long, in metres. Water enters along "west" and leaves along "east";
// the valley's sides and an outcrop in it are impermeable "rock".
// Make the mesh with: gmsh -2 aquifer.geo

h = 55;
Mesh.Algorithm = 5; // Delaunay

// Anticlockwise from the south-west corner.
x[] = {  40, 290, 560, 830, 1080, 1330, 1620, 1900, 2150, 2360, 2410, 2385,
       2330, 2100, 1870, 1640, 1420, 1180, 930, 660, 390, 110, 20, 0};
y[] = { 330, 250, 90, 10, 70, 230, 290, 220, 260, 400, 640, 860,
       1080, 1150, 1340, 1500, 1480, 1310, 1230, 1300, 1290, 1160, 890, 600};
For i In {0:#x[] - 1}
  Point(i + 1) = {x[i], y[i], 0, h};
EndFor
Spline(1) = {1:10};
Spline(2) = {10:13};
Spline(3) = {13:22};
Spline(4) = {22:24, 1};

// The outcrop.
u[] = {1390, 1500, 1660, 1730, 1640, 1490};
v[] = { 850,  770,  800,  920, 1000,  960};
For i In {0:#u[] - 1}
  Point(i + 31) = {u[i], v[i], 0, 0.65 * h};
EndFor
Spline(5) = {31:36, 31};

Curve Loop(1) = {1:4};
Curve Loop(2) = {5};
Plane Surface(1) = {1, 2};

Physical Curve("west", 1) = {4};
Physical Curve("east", 2) = {2};
Physical Curve("rock", 3) = {1, 3, 5};
Physical Surface("aquifer", 4) = {1};
