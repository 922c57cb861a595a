"""Results on disk.

A state is a function with its mesh, record and history: one HDF5 file, for any number of ranks.
A result folder holds a state, with XDMF, tables and pictures. These are staged, then committed
in one step. A journal is the JSON file from which a study of many points resumes.
"""
