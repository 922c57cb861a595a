"""The built-in domains: a JSON description gives a `Shape`, whose `Lattice` is cut into cells."""
