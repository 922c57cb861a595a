"""A problem assembled: levels, functionals, the Riesz map, multigrid and eigenvalues."""
