"""Directions, step rules and the one loop. They know a manifold by its protocol alone."""
