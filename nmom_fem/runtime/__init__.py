"""Guards between the package and the machine: threads, MPI, DOLFINx and the form compiler."""
