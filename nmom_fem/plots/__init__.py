"""Pictures of solutions and of studies."""
