"""Branches of solutions along a parameter, with their folds and bifurcations.

A `Family` is the problem for every value of the parameter, and an `ExtendedState` is a state with a
value. The `Tracer` steps from one `ContinuationPoint` to the next, with Newton's method as its
`Corrector`. The `Recorder` enters the points and the events between them in the `Diagram`, and a
`Switch` finds the other branches at a bifurcation, from the *reduced equation*. A `MeshCheck` tries
points one degree higher. The `Follower` takes events along a second parameter.
"""
