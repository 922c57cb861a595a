"""Changes that bring the cells of a whole file to one conforming kind."""
