"""The command line, a thin layer over the Python interface.

A command is a study and an equation. `parser` reads its options, and imports nothing heavy.
`posing` makes the problem from them, `commands` runs the study, and `summary` words the result.
`main` turns every ending into an exit status, and reports an error once for all ranks.
"""
