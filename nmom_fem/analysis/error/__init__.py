"""The error of the energy against the continuous problem."""
