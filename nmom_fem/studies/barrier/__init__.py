"""The lowest saddle between two minima.

A *string* of states joins two minima, and relaxes toward the path of least energy. Newton's method
takes its top to a saddle. *Descents* from that saddle show which minima it really joins, and make
it an edge of a *network*, which grows until no lower route between the two *ends* is left to try.
"""
