"""Finding points in a mesh, and taking functions from one mesh to another.

DOLFINx's `interpolate_nonmatching`, with its box tree, takes 3 times as long on the curved disk and
5 times as long on the ball (degree 2, 30,000 and 15,000 points). It also needs a padding that
depends on the two walls, and gives 0 beyond it; here such a point takes the nearest cell's value.
"""
