"""Loading the right libraries in the right order, and saying what is missing."""
