"""Keep UFL from holding on to every mesh that it has seen.

In Python 3.13.0 to 3.13.2 a `singledispatchmethod` never lets go of an instance. UFL's traversers
have such methods and remember their forms, so each solve would leak a mesh and its communicators.
"""

from functools import singledispatchmethod


def release_traversers() -> None:
    from ufl.corealg.dag_traverser import DAGTraverser

    kinds = [DAGTraverser]
    for kind in kinds:
        kinds += kind.__subclasses__()
        for method in vars(kind).values():
            if isinstance(method, singledispatchmethod) and "_method_cache" in vars(method):
                vars(method)["_method_cache"] = None
