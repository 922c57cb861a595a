"""Guards between the package and the machine: MPI, signals, memory, files and the form compiler."""
