"""Right answers in one variable, by methods that share nothing with nmom-fem.

The equation is -u'' - (N-1)/r u' + a u = ∂F/∂u, and E = ∫ ½u'² + ½a u² - F.
"""

import itertools
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.polynomial import legendre
from scipy import linalg, optimize, special

NAMES = {
    "exp": np.exp,
    "cos": np.cos,
    "sin": np.sin,
    "abs": np.abs,
    "sech": lambda t: 1 / np.cosh(np.clip(t, -300, 300)),
}


def function_of_x(formula):
    code = compile(str(formula).replace("^", "**"), "formula", "eval")
    return lambda x: eval(code, NAMES, {"x": x}) + 0 * x


@dataclass(frozen=True)
class Term:
    """weight(x) times one of: |u|^q/q, u^q/q, max(u,0)^q/q, max(-u,0)^q/q and exp(u)."""

    weight: str | float
    shape: str
    q: float = 0

    def text(self):
        base = {"abs": "abs(u)", "plain": "u", "plus": "max(u,0)", "minus": "max(-u,0)"}.get(
            self.shape
        )
        return f"({self.weight})*" + (f"{base}^{self.q}/{self.q}" if base else "exp(u)")

    def derivative(self, u, order):
        if self.shape == "exp":
            return np.exp(np.minimum(u, 200))
        if order > self.q:
            return 0 * u
        base, sign = {
            "abs": (abs(u), np.sign(u)),
            "plain": (u, 1),
            "plus": (np.maximum(u, 0), 1),
            "minus": (np.maximum(-u, 0), -1),
        }[self.shape]
        return base ** (self.q - order) * (1 / self.q, sign, self.q - 1)[order]


class Space:
    """Dense elements of high degree. `dimension` None is a plain interval; `held` lists the ends
    with u = 0.
    """

    def __init__(self, edges, dimension=None, held=(-1,), degree=10):
        k, cells = degree, len(edges) - 1
        nodes = np.r_[-1, legendre.Legendre.basis(k).deriv().roots().real, 1]
        points, weights = legendre.leggauss(2 * k + 6)
        inverse = np.linalg.inv(legendre.legvander(nodes, k))
        value, slope = (
            legendre.legvander(points, k) @ inverse,
            legendre.legval(points, legendre.legder(inverse)).T,
        )
        self.B, self.D = np.zeros((2, cells * len(points), cells * k + 1))
        self.x, self.w, self.nodes = (
            np.zeros(len(self.B)),
            np.zeros(len(self.B)),
            np.zeros(cells * k + 1),
        )
        for c, (a, b) in enumerate(itertools.pairwise(edges)):
            rows, columns, half = (
                slice(c * len(points), (c + 1) * len(points)),
                slice(c * k, c * k + k + 1),
                (b - a) / 2,
            )
            self.B[rows, columns], self.D[rows, columns] = value, slope / half
            self.x[rows], self.w[rows], self.nodes[columns] = (
                a + half * (points + 1),
                weights * half,
                a + half * (nodes + 1),
            )
        self.dimension, self.edges = dimension, edges
        if dimension:
            self.area = 2 * np.pi ** (dimension / 2) / special.gamma(dimension / 2)
            self.w *= self.area * self.x ** (dimension - 1)
        free = np.delete(np.arange(len(self.nodes)), list(held))
        self.B, self.D, self.nodes = self.B[:, free], self.D[:, free], self.nodes[free]
        self.K, self.M = self.D.T @ (self.w[:, None] * self.D), self.times(1)

    def times(self, values):
        return self.B.T @ ((self.w * values)[:, None] * self.B)

    def load(self, values):
        return self.B.T @ (self.w * values)


@dataclass(frozen=True)
class Solution:
    energy: float
    index: int  # among radial functions, on radii
    height: float  # max |u|
    gap: float  # the least |eigenvalue| of E″, which is small near a bifurcation
    u: np.ndarray


@dataclass(frozen=True)
class Equation:
    """On (-1, 1), or the unit ball of `dimension`; with `reach`, on the line or in space, cut off
    there.
    """

    a: str | float
    terms: tuple[Term, ...]
    dimension: int | None = None
    dirichlet: str = "all"  # or "none", or "left"
    reach: float | None = None

    @cached_property
    def space(self):
        held = {"all": (-1,) if self.dimension else (0, -1), "none": (), "left": (0,)}[
            self.dirichlet
        ]
        end = self.reach or 1
        edges = (
            end * np.linspace(0, 1, 17) ** 1.7
            if self.dimension
            else np.linspace(-end, end, 41 if self.reach else 17)
        )
        return Space(edges, self.dimension, held)

    def force_at(self, x):
        """(u, order) to that derivative of F - ½a u², at the points x."""
        a, weights = (
            function_of_x(self.a)(x),
            [function_of_x(term.weight)(x) for term in self.terms],
        )

        def force(u, order, at=slice(None)):
            linear = a[at] * (u * u / 2, u, 1)[order]
            return (
                sum(
                    w[at] * term.derivative(u, order)
                    for w, term in zip(weights, self.terms, strict=False)
                )
                - linear
            )

        return force

    @cached_property
    def force(self):
        return self.force_at(self.space.x)

    def energy(self, u):
        return u @ self.space.K @ u / 2 - self.space.w @ self.force(self.space.B @ u, 0)

    def residual(self, u):
        return self.space.K @ u - self.space.load(self.force(self.space.B @ u, 1))

    def hessian(self, u):
        return self.space.K - self.space.times(self.force(self.space.B @ u, 2))

    def polish(self, u):
        """By Newton's method; None if that fails."""
        scale = self.space.K.diagonal() ** -0.5
        for _ in range(25):
            try:
                step = scale * np.linalg.solve(
                    scale[:, None] * self.hessian(u) * scale, scale * self.residual(u)
                )
            except np.linalg.LinAlgError:
                return None
            u = u - step
            if not abs(u).max() < 1e4:
                return None
            if abs(step).max() < 1e-8 * (abs(u).max() + 1e-3):
                shift = 10 + max(0, self.force(self.space.B @ u, 2).max())
                values = (
                    1
                    / linalg.eigh(
                        self.space.M, self.hessian(u) + shift * self.space.M, eigvals_only=True
                    )[-30:]
                    - shift
                )
                return Solution(
                    self.energy(u), int((values < 0).sum()), abs(u).max(), abs(values).min(), u
                )
        return None

    def shoot(self, starts, steps=300):
        """From the left end or the centre: the paths, and how many half turns each makes past the
        far condition.
        """
        x = np.linspace(0 if self.dimension else -1, 1, 2 * steps + 1)
        h, force, bend = x[2] - x[0], self.force_at(x), (self.dimension or 1) - 1
        is_held = not self.dimension and self.dirichlet != "none"
        y = np.array([0 * starts, starts] if is_held else [starts, 0 * starts])

        def slope(y, i):
            pull = force(y[0], 1, i)
            return np.array(
                [
                    y[1],
                    -pull / (1 + bend)
                    if bend and i == 0
                    else -pull - (bend and bend / x[i]) * y[1],
                ]
            )

        path, angle = [y[0]], np.arctan2(y[0], y[1])
        for i in range(0, 2 * steps, 2):
            k1 = slope(y, i)
            k2 = slope(y + h / 2 * k1, i + 1)
            k3 = slope(y + h / 2 * k2, i + 1)
            new = y + h / 6 * (k1 + 2 * k2 + 2 * k3 + slope(y + h * k3, i + 2))
            y = np.where((abs(new[0]) < 3e3) & (abs(new[1]) < 1e6), new, y)
            angle += (np.arctan2(y[0], y[1]) - angle + np.pi) % (2 * np.pi) - np.pi
            path.append(y[0])
        return x[::2], np.array(path), np.floor(angle / np.pi + 0.5 * (self.dirichlet != "all"))

    def solutions(self, most=900, merge=True):
        """The 60 smallest that shooting finds below a height of about `most`, lowest first; copies
        count once, if they are to `merge`.
        """
        limit = most * (1 if self.dimension or self.dirichlet == "none" else min(most / 3, 10))
        starts = np.sinh(np.linspace(-1, 1.0003, 3001) * np.arcsinh(20 * limit)) / 20
        with np.errstate(all="ignore"):
            for _ in range(5):
                x, paths, turns = self.shoot(starts)
                jumps = np.flatnonzero(np.diff(turns))
                jumps = jumps[np.argsort(abs(starts[jumps]))[:60]]
                starts = np.unique(np.linspace(starts[jumps], starts[jumps + 1], 40))
                if not len(starts):
                    return []
            guesses = [np.interp(self.space.nodes, x, paths[:, j]) for j in jumps]
            found = sorted(filter(None, map(self.polish, guesses)), key=lambda s: s.energy)
            return distinct(found) if merge else found

    def bumps(self, widths):
        nodes = self.space.nodes
        centres = [0] if self.dimension else np.linspace(nodes[0], nodes[-1], 23)
        return [np.exp(-(((nodes - c) / w) ** 2)) + 1e-6 for c in centres for w in widths]

    def least(self, objective, starts):
        """The lowest minimum of `objective`, which gives a value and a gradient."""
        a = function_of_x(self.a)(self.space.x)
        root = linalg.inv(linalg.cholesky(self.space.K + self.space.times(a - a.min() + 1)))
        inverse = linalg.inv(root)

        def pulled(z):
            value, gradient = objective(root @ z)
            return value, gradient @ root

        def descend(z, steps):
            return optimize.minimize(
                pulled,
                z / np.linalg.norm(z),
                jac=True,
                method="L-BFGS-B",
                options={"ftol": 1e-15, "gtol": 1e-9, "maxiter": steps},
            )

        rough = sorted((descend(inverse @ u, 25) for u in starts), key=lambda run: run.fun)
        return min(descend(run.x, 2000).fun for run in rough[:5])

    def least_with_mass(self, mass):
        def objective(v):
            size = np.sqrt(v @ self.space.M @ v / mass)
            u = v / size
            residual = self.residual(u)
            return self.energy(u), (residual - residual @ u / mass * self.space.M @ u) / size

        bumps = self.bumps((0.5, 1.5, 4) if self.dimension else (1,))
        return self.least(objective, bumps + [-u for u in bumps[:: 1 if self.dimension else 11]])

    def least_on_nehari(self):
        """For one focusing power."""
        (term,), s = self.terms, self.space
        linear, weight, q = (
            s.K + s.times(function_of_x(self.a)(s.x)),
            function_of_x(term.weight)(s.x),
            term.q,
        )

        def quotient(u):
            image, load = linear @ u, s.load(weight * term.derivative(s.B @ u, 1))
            return np.log(u @ image) - 2 / q * np.log(u @ load), 2 * image / (
                u @ image
            ) - 2 * load / (u @ load)

        return (1 / 2 - 1 / q) * np.exp(self.least(quotient, self.bumps((1,))) * q / (q - 2))


def distinct(solutions):
    """Drop the copies under a sign or a reflection. Equal energies alone make none: with free ends,
    a spike in the middle has the energy of two halves at the ends.
    """

    def is_copy(first, second):
        images = [sign * u for sign in (1, -1) for u in (first.u, first.u[::-1])]
        is_level = abs(first.energy - second.energy) < 1e-7 * abs(first.energy) + 1e-10
        return is_level and min(abs(u - second.u).max() for u in images) < 1e-4 * (1 + first.height)

    kept = []
    for each in solutions:
        if not any(is_copy(each, old) for old in kept):
            kept.append(each)
    return kept


def lowest_pass(solutions, first, second):
    """The highest saddle on the best route between two minima; None if there is none.

    By the maximum principle, a saddle of index 1 flows up to the least minimum above it, and down
    to the greatest below it. Joining minima by saddles in the order of energy needs no descent.
    """
    minima = sorted((s for s in solutions if s.index == 0), key=lambda s: s.u.sum())
    group = list(range(len(minima)))
    ends = [[s is end for s in minima].index(True) for end in (first, second)]
    for saddle in (s for s in solutions if s.index == 1):
        below = [k for k, s in enumerate(minima) if (s.u < saddle.u + 1e-7).all()]
        above = [k for k, s in enumerate(minima) if (s.u > saddle.u - 1e-7).all()]
        if not (below and above):
            return None
        old, new = group[below[-1]], group[above[0]]
        group = [new if each == old else each for each in group]
        if group[ends[0]] == group[ends[1]]:
            return saddle
    return None
