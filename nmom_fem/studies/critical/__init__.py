"""The l at which Hénon's ground state loses its symmetry."""
