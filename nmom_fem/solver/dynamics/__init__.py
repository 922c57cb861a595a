"""A solution's linear stability, with an error estimate for each rate.

The solution and its modes are found again with one degree more. The finer rates are reported, and
their change is the estimate. This has discretisations of its own, and leaves the result's alone.
"""
