"""Partitioning a mesh among the ranks, and exchanging rows of arrays (`Route`, `Slab`)."""
