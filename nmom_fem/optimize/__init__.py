"""The manifolds, directions and step rules, and the one loop that joins them."""
