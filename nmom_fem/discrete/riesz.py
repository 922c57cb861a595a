"""The H-inner product as a matrix A, and its inverse as a PETSc KSP."""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np
from petsc4py import PETSc

from nmom_fem.discrete.assembly import Operator
from nmom_fem.errors import InputError, TooLargeError
from nmom_fem.runtime.parallel import Array, dot, dots

PREFIX = "nmom_"
_FACTORS = ("cholesky", "lu")
_MOST_ITERATIONS = 2000
# Unknowns, by dimension. Up to the first, PETSc's quick solves outweigh MUMPS's quick factoring.
_OWN_FACTOR_LIMIT, _SHARED_FACTOR_LIMIT = {1: 200_000, 2: 30_000, 3: 3_000}, {2: 300_000, 3: 20_000}
_BUSY_OWN_LIMIT = 110_000  # in 2D, where some twenty solves make up for the slower factoring
_ALWAYS: dict[str, object] = {
    "pc_factor_zeropivot": 1e-300,  # PETSc's own is absolute, and so depends on the units
    "mat_mumps_icntl_13": 1,  # or the count of negative pivots leaves out the root block
}
_NOT_POSITIVE = 81  # PETSc's PETSC_ERR_MAT_CH_ZRPVT, with which CHOLMOD stops
_MUMPS_LACKS_MEMORY, _MUMPS_FINDS_NO_PIVOT = (5, 7, 8, 9, 11, 13, 14, 17, 19, 20), (6, 10, 40)

type PetscOptions = Mapping[str, object]
type Configure = Callable[[PETSc.PC], dict[str, object]]


@dataclass(frozen=True)
class SolverChoice:
    """The user's PETSc options, and in `used` the names of those that PETSc has read."""

    options: PetscOptions | None = None
    many_accurate_solves: bool = False
    used: set[str] = field(default_factory=set)

    @property
    def is_default(self) -> bool:
        return not (self.options or PETSc.Options(PREFIX).getAll())

    def unused(self) -> list[str]:
        with petsc_options(self.options or {}):
            return sorted(
                f"-{PREFIX}{name}" for name in set(PETSc.Options(PREFIX).getAll()) - self.used
            )


class RieszMap:
    """Applies A⁻¹, roughly or accurately, with one preconditioner.

    `configure` sets the preconditioner up and returns its default options. It is not called
    when the user has chosen a `pc_type`.
    """

    def __init__(
        self, matrix: PETSc.Mat | Operator, configure: Configure, choice: SolverChoice
    ) -> None:
        self.inner = matrix if isinstance(matrix, Operator) else Operator(matrix)
        self.comm = self.inner.for_solver.comm.tompi4py()
        self._configure, self._choice = configure, choice
        self._counts: list[int] | None = None  # each rank's rows, if each solves for them all
        self._solved, self._resources = self.inner, ExitStack()
        self._resources.callback(self.inner.close)

    @cached_property
    def ksp(self) -> PETSc.KSP:
        """The solver, set up on first use, which is collective: a metric may be replaced sooner."""
        with petsc_options(self._choice.options or {}):
            database, matrix = PETSc.Options(PREFIX), self.inner.for_solver
            is_chosen = database.hasName("pc_type")
            is_own = self._configure in (use_own_factor, use_positive_factor)
            if is_own and not is_chosen and self.comm.size > 1:
                self._counts = np.diff(matrix.getOwnershipRanges()).tolist()
                matrix = matrix.getRedundantMatrix(self.comm.size, PETSc.COMM_SELF)
                self._solved = self._resources.enter_context(closing(Operator(matrix)))
            ksp = PETSc.KSP().create(matrix.comm)
            self._resources.callback(ksp.destroy)
            ksp.setOptionsPrefix(PREFIX)
            ksp.setOperators(matrix)
            ksp.setType("preonly")
            defaults = _ALWAYS | ({} if is_chosen else self._configure(ksp.getPC()))
            with petsc_options(defaults, as_defaults=True), _reporting_petsc_errors():
                ksp.setFromOptions()
                ksp.setUp()
                ksp.setUpOnBlocks()
            _require_factor(ksp.getPC())
            was_read = PETSc.Options().used  # it does not heed a prefix
            self._choice.used.update(name for name in database.getAll() if was_read(PREFIX + name))
        return ksp

    @property
    def is_direct(self) -> bool:
        return self.ksp.getPC().getType() in _FACTORS

    @property
    def description(self) -> str:
        return f"{self.ksp.getType()} + {self.ksp.getPC().getType()}"

    def has_negative_pivot(self) -> bool:
        """Tell whether a Cholesky factor shows the matrix not to be positive."""
        try:
            pc = self.ksp.getPC()
        except InputError as error:
            if getattr(error.__cause__, "ierr", None) != _NOT_POSITIVE:
                raise
            return True
        if pc.getType() != "cholesky" or pc.getFactorSolverType() not in ("mumps", "petsc"):
            return False
        if pc.getFailedReason():
            return True
        factor = pc.getFactorMatrix()
        is_mumps = pc.getFactorSolverType() == "mumps"
        count = factor.getMumpsInfog(12) if is_mumps else factor.getInertia()[0]
        factor.destroy()
        return count > 0

    def precondition(self, r: Array) -> Array:
        """Apply the KSP once: a multigrid cycle, or a solve with the factor."""
        return self._apply(self.ksp, r)

    def _apply(self, ksp: PETSc.KSP, r: Array) -> Array:
        if self._counts is None:
            return self._solved.bridge(ksp.solve, r)
        whole, first = np.empty(sum(self._counts)), sum(self._counts[: self.comm.rank])
        self.comm.Allgatherv(np.ascontiguousarray(r), [whole, self._counts])
        return self._solved.bridge(ksp.solve, whole)[first : first + len(r)].copy()

    def solve(self, r: Array, tolerance: float = 1e-10) -> Array:
        """Find A⁻¹ r, to a relative error of about `tolerance` in the H-norm."""
        ksp = self.ksp if self.is_direct else self._accurate
        if ksp is not self.ksp:
            ksp.setTolerances(rtol=tolerance, atol=0, max_it=_MOST_ITERATIONS)
        solution = self._apply(ksp, r)
        if (reason := ksp.getConvergedReason()) < 0:
            reasons = vars(PETSc.KSP.ConvergedReason).items()
            names = {code: name for name, code in reasons if name.startswith("DIVERGED")}
            raise InputError(
                f"the linear solver ({self.description}) failed with {names.get(reason, reason)}: "
                "the H-inner product is not positive definite, or the PETSc options do not suit it"
            )
        return solution

    def dual_norm(self, r: Array, guess: Array) -> float:
        """Find √(r·A⁻¹r) to a few percent, given a rough A⁻¹r. Usually it costs one cycle."""
        comm, image = self.comm, self.inner(guess)
        along, square = dots(comm, (r, guess), (guess, image))
        known, rest = along**2 / square, r - (along / square) * image
        if dot(comm, rest, self.precondition(rest)) > 0.1 * known:
            known += dot(comm, rest, self.solve(rest, 0.2))
        return math.sqrt(known)

    @cached_property
    def _accurate(self) -> PETSc.KSP:
        ksp = PETSc.KSP().create(self.ksp.comm)
        self._resources.callback(ksp.destroy)
        ksp.setOptionsPrefix(PREFIX)
        ksp.setPC(self.ksp.getPC())
        ksp.setType("cg")
        ksp.setNormType(PETSc.KSP.NormType.NATURAL)
        if (kind := self.ksp.getType()) not in ("preonly", "richardson", "chebyshev", "cg"):
            ksp.setType(kind)
            ksp.setNormType(PETSc.KSP.NormType.DEFAULT)
        return ksp

    def close(self) -> None:
        self._resources.close()


def _require_factor(pc: PETSc.PC) -> None:
    """Name a failure of MUMPS that says nothing of the matrix; PETSc only flags it."""
    if pc.getType() not in _FACTORS or pc.getFactorSolverType() != "mumps":
        return
    factor = pc.getFactorMatrix()
    code = factor.getMumpsInfog(1)
    factor.destroy()
    if -code in _MUMPS_LACKS_MEMORY:
        raise TooLargeError(
            f"the direct solver MUMPS ran out of memory (error {code}); use fewer unknowns, more "
            "memory or the PETSc option pc_type=hypre, or raise its margin, mat_mumps_icntl_14"
        )
    if code < 0 and -code not in _MUMPS_FINDS_NO_PIVOT:
        raise InputError(f"the direct solver MUMPS failed with error {code}")


def choose_factor(unknowns: int, dimension: int, is_hard: bool) -> Configure | None:
    """Choose a direct solver, if one beats multigrid; sooner where multigrid has it hard."""
    if unknowns <= _OWN_FACTOR_LIMIT[dimension]:
        return use_own_factor
    is_direct = dimension == 1 or (is_hard and unknowns <= _SHARED_FACTOR_LIMIT[dimension])
    return use_shared_factor if is_direct else None


def choose_busy_factor(unknowns: int, dimension: int) -> Configure | None:
    """Choose a direct solver for hundreds of solves with a matrix that multigrid has hard."""
    is_small = dimension == 2 and unknowns <= _BUSY_OWN_LIMIT
    return use_own_factor if is_small else choose_factor(unknowns, dimension, is_hard=True)


def use_own_factor(pc: PETSc.PC) -> dict[str, object]:
    """Let each rank factor the whole of a small matrix: a solve takes a tenth of MUMPS's time."""
    pc.setType("cholesky")
    # PETSc's own dissection leaves twice the fill on a lattice.
    return {"pc_factor_mat_ordering_type": "amd" if PETSc.Sys.hasExternalPackage("amd") else "nd"}


def use_positive_factor(pc: PETSc.PC) -> dict[str, object]:
    """Likewise in dense blocks, which is quicker, and stops at a pivot that is not positive."""
    if not PETSc.Sys.hasExternalPackage("cholmod"):
        return use_own_factor(pc)
    pc.setType("cholesky")
    pc.setFactorSolverType("cholmod")
    return {"mat_cholmod_factor": "supernodal", "mat_cholmod_print": 0}


def use_shared_factor(pc: PETSc.PC, kind: str = "cholesky") -> dict[str, object]:
    """Let the ranks factor a matrix together, with MUMPS."""
    pc.setType(kind)
    if PETSc.Sys.hasExternalPackage("mumps"):
        pc.setFactorSolverType("mumps")
    # Order by least fill: METIS would take over SIGTERM, and lose it or crash on it.
    return {"mat_mumps_icntl_7": 2}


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
