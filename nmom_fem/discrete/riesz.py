"""The H-inner product as a matrix A, and its inverse as a PETSc KSP."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from functools import cached_property

from petsc4py import PETSc

from nmom_fem.discrete.assembly import Operator
from nmom_fem.errors import InputError
from nmom_fem.runtime.parallel import Array, dot, dots

PREFIX = "nmom_"
_FACTORS = ("cholesky", "lu")
_MOST_ITERATIONS = 2000

type PetscOptions = Mapping[str, object]
type Configure = Callable[[PETSc.PC], dict[str, object]]


class RieszMap:
    """Applies A⁻¹, roughly or accurately, with one preconditioner.

    `configure` sets the preconditioner up and returns its default options. It is not called
    when the user has chosen a `pc_type`.
    """

    def __init__(
        self, matrix: PETSc.Mat, configure: Configure, options: PetscOptions | None = None
    ) -> None:
        self.inner = Operator(matrix)
        self.ksp = PETSc.KSP().create(matrix.comm)
        self.ksp.setOptionsPrefix(PREFIX)
        self.ksp.setOperators(matrix)
        self.ksp.setType("preonly")
        try:
            with petsc_options(options or {}):
                chosen = PETSc.Options(PREFIX).hasName("pc_type")
                defaults = {} if chosen else configure(self.ksp.getPC())
                with petsc_options(defaults, as_defaults=True), _reporting_petsc_errors():
                    self.ksp.setFromOptions()
                    self.ksp.setUp()
                    self.ksp.setUpOnBlocks()
        except InputError:
            self.close()
            raise

    @property
    def is_direct(self) -> bool:
        return self.ksp.getPC().getType() in _FACTORS

    @property
    def description(self) -> str:
        return f"{self.ksp.getType()} + {self.ksp.getPC().getType()}"

    def has_negative_pivot(self) -> bool:
        """Only a factor by MUMPS can tell; CG finds out by failing."""
        pc = self.ksp.getPC()
        if pc.getType() != "cholesky" or pc.getFactorSolverType() != "mumps":
            return False
        factor = pc.getFactorMatrix()
        count = factor.getMumpsInfog(12)
        factor.destroy()
        return count > 0

    def precondition(self, r: Array) -> Array:
        """One application of the KSP: a multigrid cycle, or a solve with the factor."""
        return self.inner.bridge(self.ksp.solve, r)

    def solve(self, r: Array, tolerance: float = 1e-10) -> Array:
        """A⁻¹ r, to a relative error of about `tolerance` in the H-norm."""
        ksp = self.ksp if self.is_direct else self._accurate
        if ksp is not self.ksp:
            ksp.setTolerances(rtol=tolerance, atol=0, max_it=_MOST_ITERATIONS)
        solution = self.inner.bridge(ksp.solve, r)
        if (reason := ksp.getConvergedReason()) < 0:
            reasons = vars(PETSc.KSP.ConvergedReason).items()
            names = {code: name for name, code in reasons if name.startswith("DIVERGED")}
            raise InputError(
                f"the linear solver ({self.description}) failed with {names.get(reason, reason)}: "
                "the H-inner product is not positive definite, or the PETSc options do not suit it"
            )
        return solution

    def dual_norm(self, r: Array, guess: Array) -> float:
        """√(r·A⁻¹r) to a few percent, given a rough A⁻¹r. Usually it costs one cycle."""
        comm, image = self.ksp.comm.tompi4py(), self.inner(guess)
        along, square = dots(comm, (r, guess), (guess, image))
        known, rest = along**2 / square, r - (along / square) * image
        if dot(comm, rest, self.precondition(rest)) > 0.1 * known:
            known += dot(comm, rest, self.solve(rest, 0.05))
        return math.sqrt(known)

    @cached_property
    def _accurate(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.ksp.comm)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setPC(self.ksp.getPC())
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        if (kind := self.ksp.getType()) not in ("preonly", "richardson", "chebyshev", "cg"):
            ksp.setType(kind)
            ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
        return ksp

    def close(self) -> None:
        if "_accurate" in vars(self):
            self._accurate.destroy()
        self.ksp.destroy()
        self.inner.close()


def use_factor(pc: PETSc.PC) -> dict[str, object]:
    pc.setType("cholesky")
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
    return {}


@contextmanager
def petsc_options(options: PetscOptions, *, as_defaults: bool = False) -> Iterator[None]:
    """Put options under our prefix for a while; PETSc's database is global."""
    database = PETSc.Options(PREFIX)
    named = {key.lstrip("-").removeprefix(PREFIX): value for key, value in options.items()}
    before = {key: database.getString(key, "") for key in named if database.hasName(key)}
    changed = [key for key in named if not (as_defaults and key in before)]
    for key in changed:
        database[key] = named[key]
    try:
        yield
    finally:
        for key in changed:
            if key in before:
                database[key] = before[key] or None
            else:
                del database[key]


@contextmanager
def _reporting_petsc_errors() -> Iterator[None]:
    try:
        yield
    except PETSc.Error as error:
        cause = str(error).splitlines()[-1].split("] ", 1)[-1]
        raise InputError(
            f"PETSc cannot set up the linear solver with these options: {cause}"
        ) from error
