"""A problem assembled.

A `Level` is one discretisation of a problem, with its `Functional` (the energy and its derivatives)
and its `InnerProduct` (the metric A, and A⁻¹). It makes the coarser levels that multigrid and the
search use, and a `Transfer` takes states from one level to another.
"""
