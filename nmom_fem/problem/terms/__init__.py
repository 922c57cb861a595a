"""The terms of an energy, one kind a file. `term.py` has their contract."""
