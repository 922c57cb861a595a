"""What is solved. A `Problem` is a discretisation with four parts:

- terms, whose sum is the energy (`terms/`);
- a field, which says what the components of u mean (`fields.py`);
- a geometry, which says what space the mesh stands for (`geometry/`);
- constraints on u (`constraints.py`).

The packages above ask the parts to do things, and never which they are.
"""
