"""Built-in domains, mesh files, refinement and point evaluation."""
