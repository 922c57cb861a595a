"""What stands between the package and the machine: MPI, signals, memory, files and the compiler.

All ranks take the same branch: `parallel` has the reductions, and raises an error on every rank.
A signal is deferred until all ranks can stop together, and a file is replaced in one step.
`forms` compiles through a cache, `job` reads the launcher, and `installation` checks the libraries.
"""
