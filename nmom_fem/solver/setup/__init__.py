"""From a problem to the manifold on which it is solved."""
