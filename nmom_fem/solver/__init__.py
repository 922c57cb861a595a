"""From a problem to a verified solution; `pipeline.py` lists the stages.

A `Run` holds what goes on beside the iteration. A `Descent` is where the loop ended from one start.
A `VerifiedSolution` is a descent with its spectrum and its error estimate, and a `Ranking` is the
best of them, with the candidates that the errors cannot yet tell from it.
"""
