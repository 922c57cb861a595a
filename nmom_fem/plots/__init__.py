"""Pictures of solutions and of studies.

All ranks reduce a function to a view (`sampling`): a `Curve`, a plane `Section` or a `Shell`.
Rank 0 alone imports matplotlib, draws each view in a panel, and arranges the panels in a figure.
Studies are drawn from their records. `saving` writes or shows the figures.
"""
