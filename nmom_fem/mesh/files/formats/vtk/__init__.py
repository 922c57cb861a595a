"""VTK's formats, and its order of nodes, which meshio and XDMF share.

meshio fails on much that VTK writes: LZ4, strings, most integer types, and all pieces but the last.
VTK itself would be a very large dependency, so the few arrays of a mesh are decoded here.
"""
