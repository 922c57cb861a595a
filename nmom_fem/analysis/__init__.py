"""Facts about a problem and about one of its solutions.

Before a solve: whether the linear part is positive, and how the energy behaves along rays. After
it: the `Spectrum` with the Morse index, the `Estimate` of the error, whether the mesh resolves the
solution, and what the problem's `Symmetries` do to it.
"""
