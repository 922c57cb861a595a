"""Facts about a solution: Morse index, error estimate, asymmetry, extrema."""
