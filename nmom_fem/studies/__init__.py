"""What users ask for: a ground state, a sweep, a critical value, excited states."""
