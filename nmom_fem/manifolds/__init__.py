"""The sets on which a solution is a minimum, one a file, behind one protocol."""
