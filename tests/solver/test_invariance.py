"""The answer, and the work that it takes, do not depend on how a problem is written."""

import operator
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, reduce
from types import SimpleNamespace

import numpy as np
import pytest
import ufl
from dolfinx import fem
from mpi4py import MPI
from pytest import approx

import nmom_fem as nm
from nmom_fem.solver.run import Run


class Formula(str):
    """Text that takes part in arithmetic, so that one function writes both a formula and UFL."""


def _operate(sign, is_reflected=False):
    def operate(*operands):
        left, right = operands[::-1] if is_reflected else operands
        left, right = (x if isinstance(x, Formula) else f"({x})" for x in (left, right))
        return Formula(f"({left}{sign}{right})")

    return operate


for _name, _sign in {"add": "+", "sub": "-", "mul": "*", "truediv": "/", "pow": "^"}.items():
    setattr(Formula, f"__{_name}__", _operate(_sign))
    setattr(Formula, f"__r{_name}__", _operate(_sign, is_reflected=True))
TEXT = SimpleNamespace(exp=lambda x: Formula(f"exp({x})"), cos=lambda x: Formula(f"cos({x})"))


def squared(x, centre=0):
    return reduce(operator.add, [each**2 for each in (x[0] - centre, *x[1:])])


def well(f, x, centre=0):
    return f.exp(0 - squared(x, centre))


@dataclass(frozen=True)
class Kind:
    """-Δu + a u = ∂F/∂u in unit form. `a` takes (functions, x), and `potential` u too."""

    domain: str
    a: Callable
    potential: Callable = lambda f, x, u: u**4 / 4
    mass: float | None = None
    stable: bool = False
    radial: int | None = None
    cells: int | None = None

    @property
    def axes(self):
        return 1 if self.radial else {"plane": 2, "square": 2, "space": 3}.get(self.domain, 1)


KINDS = {
    "two wells": Kind("line", lambda f, x: 1 - 0.5 * well(f, x) - 0.7 * well(f, x, 25)),
    "lattice": Kind("line", lambda f, x: 1 + 1.5 * f.cos(2 * x[0])),
    "slow tail": Kind("line", lambda f, x: 0 * x[0], lambda f, x, u: u**6 / 2 - u**4 / 2),
    "source": Kind(
        "line", lambda f, x: 1, lambda f, x, u: u * (well(f, x) - well(f, x, 40) / 2), stable=True
    ),
    "saddle above a source": Kind("interval", lambda f, x: 1 + x[0], lambda f, x, u: f.exp(u) / 3),
    "indefinite": Kind("interval", lambda f, x: x[0] - 6, lambda f, x, u: u**4 / 4 + u**6 / 9),
    "self-bound": Kind("line", lambda f, x: 0, lambda f, x, u: u**3 / 3, mass=6),
    "droplet": Kind("space", lambda f, x: 0, lambda f, x, u: u**4 - u**6 / 2, mass=90, radial=3),
    "trap": Kind("line", lambda f, x: x[0] ** 2, lambda f, x, u: -5 * u**4, mass=1),
    "plane well": Kind("plane", lambda f, x: 1 - 0.8 * well(f, x), cells=32),
    "plane trap": Kind("plane", lambda f, x: squared(x), lambda f, x, u: -9 * u**4, 1, cells=32),
    "square": Kind("square", lambda f, x: 3 + 2 * x[0] * x[1], cells=16),
    "space trap": Kind("space", lambda f, x: squared(x), lambda f, x, u: -9 * u**4, 1, cells=16),
    "space well": Kind("space", lambda f, x: 1 - 0.8 * well(f, x), cells=16),
}
WAYS = ("formula", "UFL", "Problem", "a in F", "F in a")  # the last two move a quadratic term


@dataclass(frozen=True)
class Writing:
    """U(X) = height × u((X - shift) / length), with a factor on E and constants in a and F."""

    way: str = "formula"
    length: float = 1
    height: float = 1
    shift: tuple = (0, 0, 0)
    factor: float = 1
    in_a: float = 0
    in_potential: float = 0

    @classmethod
    def draw(cls, kind, way, random):
        length, height, factor = (10 ** random.uniform(-3, 3, 3)).tolist()
        may_shift = kind.domain in ("line", "plane", "space") and not kind.radial
        return cls(
            way,
            length,
            height * (-1) ** WAYS.index(way),
            tuple((may_shift * length * random.uniform(-300, 300, 3)).tolist()),
            factor if way == "Problem" else 1,
            random.uniform(-100, 100) if kind.mass else 0,
            random.uniform(-1, 1),
        )

    def pose(self, kind, comm):
        is_bounded = kind.domain in ("interval", "square")
        shape = {"radial": kind.radial} if kind.radial else {}
        shape |= {"size": self.length} if is_bounded else {}
        mesh = getattr(nm.domains, kind.domain)(kind.cells, comm=comm, **shape)
        is_text = self.way not in ("UFL", "Problem")
        moved = {"a in F": -2.5, "F in a": 1.5}.get(self.way, 0)
        names = map(Formula, "r" if kind.radial else "xyz"[: kind.axes])
        f, places = (TEXT, names) if is_text else (ufl, ufl.SpatialCoordinate(mesh))
        x = [each / self.length for each in map(operator.sub, places, self.shift)]
        a = (kind.a(f, x) + self.in_a + moved) / self.length**2
        mass = kind.mass and kind.mass * self._energy_unit(kind) * self.length**2

        def potential(u):
            own = kind.potential(f, x, u / self.height) + self.in_potential
            own = own + moved * (u / self.height) ** 2 / 2 if moved else own
            return own * (self.height / self.length) ** 2

        def energy(u):
            quadratic = ufl.inner(ufl.grad(u), ufl.grad(u)) + a * u**2
            return self.factor * (quadratic / 2 - potential(u))

        if self.way == "Problem":
            V = fem.functionspace(mesh, ("Lagrange", 2))
            return nm.Problem(V, energy=energy, dirichlet="all", mass=mass)
        if self.way == "UFL":
            return nm.general(mesh, potential, a, mass=mass)
        return nm.general(mesh, f"{potential(Formula('u'))}", f"{a}", mass=mass)

    def unit_energy(self, kind, result):
        """Undo the writing in a result's energy, and in its estimate."""
        unit = self.factor * self._energy_unit(kind)
        volume = 2**kind.axes if kind.domain in ("interval", "square") else 0
        constant = self.in_a * (kind.mass or 0) / 2 - self.in_potential * volume
        return result.energy / unit - constant, result.error_estimate * abs(result.energy) / unit

    def _energy_unit(self, kind):
        return self.height**2 * self.length ** ((kind.radial or kind.axes) - 2)


def solve_counting(problem, stable):
    """Solve, and count the unknowns of every step on every mesh."""
    work, observe = [], Run.observe

    def counted(run, manifold, *more):
        work.append(manifold.level.dofs)
        observe(run, manifold, *more)

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Run, "observe", counted)
        return nm.solve(problem, stable=stable), sum(work)


@cache
def solve_plainly(name):
    """On one rank, so that a run of the suite on several compares the two."""
    return solve_counting(Writing().pose(KINDS[name], MPI.COMM_SELF), KINDS[name].stable)


@pytest.mark.lengthy
@pytest.mark.parametrize(
    ("name", "way"),
    [
        pytest.param(
            name,
            way,
            marks=[pytest.mark.slow] * (kind.axes == 3 or way not in WAYS[:2])
            + [pytest.mark.exhaustive] * (kind.axes == 3 and (name, way) != ("space well", "UFL")),
        )
        for name, kind in KINDS.items()
        for way in WAYS
    ],
)
def test_answer_does_not_depend_on_the_writing(name, way):
    kind, (plain, plain_work) = KINDS[name], solve_plainly(name)
    writing = Writing.draw(kind, way, np.random.default_rng(list(f"{name} {way}".encode())))
    result, work = solve_counting(writing.pose(kind, MPI.COMM_WORLD), kind.stable)
    assert plain.converged and result.converged
    energy, error = writing.unit_energy(kind, result)
    plain_error = plain.error_estimate * abs(plain.energy)
    assert energy == approx(plain.energy, abs=error + plain_error + 1e-10)
    assert error < 10 * plain_error + 1e-10
    assert (result.morse_index, result.nullity) == (plain.morse_index, plain.nullity)
    assert len(result.warnings) == len(plain.warnings)
    heights = [max(each.max_value, -each.min_value) for each in (result, plain)]
    assert heights[0] / abs(writing.height) == approx(heights[1], rel=3 * plain_error**0.5 + 1e-4)
    assert work < 3 * plain_work
