"""How a box comes to stand for the whole space.

The energy's `density` is evaluated without a mesh. Its `natural_size` and the `chart` of its
coefficients give a first box, in the problem's own units and place. The `survey` then solves in one
box after another, until the solution's `tail` shows that it has room. `fitting` goes through
these stages.
"""
