"""The equation on the kernel of a multiple bifurcation, whose roots are the branches that leave.

By Lyapunov and Schmidt's reduction, the energy of a solution across the kernel is a function of its
amplitudes c along it, and of the parameter's change μ. On a small sphere of c, its gradient is
sampled and fitted by that of a polynomial, whose roots then cost next to nothing.
"""

from itertools import combinations_with_replacement

import numpy as np
import scipy

from nmom_fem.runtime.parallel import Array, on_root, total
from nmom_fem.studies.branch.corrector import Corrector
from nmom_fem.studies.branch.family import ExtendedState

LARGEST_KERNEL = 8
_SHIFT = 3e-3  # of the parameter's size: the unit of μ
_SAMPLES, _STARTS = 1.5, 60  # for each that the fit needs; and of the search, for each dimension
_ROOT, _SAME = 1e-8, 1e-3  # a residual over the samples'; and a distance on the sphere


def solve_reduced_equation(
    corrector: Corrector, origin: ExtendedState, kernel: Array, orbit: list[Array], amplitude: float
) -> list[ExtendedState]:
    """List the steps from a bifurcation to the solutions at an amplitude; none if that fails."""
    model, family = _Polynomial(len(kernel)), corrector.family
    places, gradients = list[Array](), list[Array]()

    def step_to(place: Array) -> ExtendedState:
        shift = _SHIFT * corrector.value_sizes[0] * float(place[-1])
        return ExtendedState(amplitude * corrector.size * place[:-1] @ kernel, shift)

    for place in model.choose_samples():
        guess = origin.plus(1, step_to(place))
        if (found := corrector.correct(guess, origin.axis(0), [*kernel, *orbit])) is None:
            return []
        places.append(place)
        gradients.append(total(family.anchor.comm, kernel @ family.pose(found.state)[1].residual))
    roots = on_root(family.anchor.comm, lambda: model.find_roots(places, np.ravel(gradients)))
    return list(map(step_to, roots))


class _Polynomial:
    """Of a place (c, μ): the terms of degree 2 to 4 in c, and μ times those of degree 1 and 2."""

    def __init__(self, dimension: int) -> None:
        highest = (
            6 if dimension == 2 else 4
        )  # a triangle's or a hexagon's symmetry shows only there
        degrees = [(degree, 0) for degree in range(1, highest + 1)] + [(1, 1), (2, 1)]
        self.dimension, self._random = dimension, np.random.default_rng(0)
        self.exponents = np.array(
            [
                [*np.bincount(factors, minlength=dimension), power]
                for degree, power in degrees
                for factors in combinations_with_replacement(range(dimension), degree)
            ]
        )

    def gradients(self, place: Array) -> Array:
        """Differentiate each term by each amplitude: (amplitudes, terms)."""
        units = np.eye(self.dimension + 1, dtype=int)[:-1, None]
        return self.exponents.T[:-1] * (place ** np.maximum(self.exponents - units, 0)).prod(-1)

    def choose_samples(self) -> Array:
        # On the sphere many terms are alike, so fewer samples do than there are terms.
        trials = self._scatter(len(self.exponents))
        rank = np.linalg.matrix_rank(np.vstack([*map(self.gradients, trials)]))
        return self._scatter(round(_SAMPLES * rank / self.dimension))

    def find_roots(self, places: list[Array], gradients: Array) -> list[Array]:
        matrix = np.vstack([*map(self.gradients, places)])
        weights = np.linalg.lstsq(matrix, gradients / (np.abs(gradients).max() or 1), 1e-10)[0]

        def residual(place: Array) -> Array:
            return np.append(self.gradients(place) @ weights, place[:-1] @ place[:-1] - 1)

        roots: list[Array] = []
        axes = np.eye(self.dimension + 1)[:-1]  # first, as they have the mesh's own symmetry
        for start in (*axes, *-axes, *self._scatter(_STARTS * self.dimension)):
            root = scipy.optimize.root(residual, start, tol=1e-12).x
            is_new = all(np.linalg.norm((root - other)[:-1]) > _SAME for other in roots)
            roots += [root] * bool(is_new and np.abs(residual(root)).max() < _ROOT)
        return roots

    def _scatter(self, count: int) -> Array:
        """Spread places over the sphere, with μ = ±1 in turn."""
        amplitudes = self._random.normal(size=(count, self.dimension))
        if self.dimension == 2:
            angles = 2 * np.pi * (np.arange(count) + 0.3) / count
            amplitudes = np.column_stack([np.cos(angles), np.sin(angles)])
        amplitudes /= np.linalg.norm(amplitudes, axis=1, keepdims=True)
        return np.column_stack([amplitudes, self._random.permutation(np.resize([1, -1], count))])
