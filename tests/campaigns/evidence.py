"""Checks the error estimate and the Morse index on random functionals with known energies."""

import math
import re

import campaign
import numpy as np
import ufl
from campaign import log_uniform
from dolfinx import fem
from exact import INTERVAL, SQUARE
from functionals import constants
from scipy.integrate import quad, solve_ivp
from scipy.special import beta

import nmom_fem as nm
from nmom_fem import domains

KNOWN_TO = 2e-10
# Only a warning that doubts the estimate itself excuses a low one.
ABOUT_THE_ESTIMATE = re.compile(r"estimate (is|are) rough|estimate: it may be far too low")


def slope_squared(u):
    return ufl.inner(ufl.grad(u), ufl.grad(u))


def p_laplacian(random):
    """By the first integral, which gives beta functions."""
    m = random.choice([2, random.uniform(2, 5)])
    q, length = m + random.uniform(0.7, 4), log_uniform(random, 0.01, 100)
    k, g = (log_uniform(random, 1e-3, 1e3) for _ in range(2))
    width = (g * m / (q * k * (m - 1))) ** (-1 / m) * beta(1 / q, 1 - 1 / m) / q
    height = (length / width) ** (m / (m - q))
    mean = beta(1 + 1 / q, 1 - 1 / m) / beta(1 / q, 1 - 1 / m)
    known = (1 / m - 1 / q) * g * 2 * length * height**q * mean
    mesh = domains.interval(int(random.integers(12, 120)), size=length)
    k, g, m, q = constants(mesh, k, g, m, q)
    return mesh, lambda u: k * abs(u.dx(0)) ** m / m - g * abs(u) ** q / q, known, {}


def thin_layer(random):
    """Half a soliton, at a Neumann end."""
    q, length, width = (
        random.uniform(2.7, 7),
        log_uniform(random, 0.01, 100),
        random.uniform(0.004, 0.05),
    )
    a, g = (log_uniform(random, 1e-3, 1e3) for _ in range(2))
    area = beta(q / (q - 2), 0.5) * width * length / (q - 2)
    known = (1 / 2 - 1 / q) * g * (a * q / 2 / g) ** (q / (q - 2)) * area
    mesh = domains.interval(int(random.uniform(2, 8) / width), size=length)
    k, a, g, q = constants(mesh, a * (width * length) ** 2, a, g, q)

    def energy(u):
        return k * slope_squared(u) / 2 + a * u**2 / 2 - g * abs(u) ** q / q

    return mesh, energy, known, {"dirichlet": "none"}


def disk_energy(q):
    """Of -Δu = u^(q-1), by shooting from the height 1 and scaling the first zero to 1."""

    def slope(r, y):
        return [y[1], -y[1] / r - abs(y[0]) ** (q - 1), 2 * math.pi * r * abs(y[0]) ** q]

    def zero(_, y):
        return y[0]

    zero.terminal = True
    shot = solve_ivp(slope, (1e-9, 1e3), [1, 0, 0], "DOP853", events=zero, rtol=1e-13, atol=1e-15)
    return (1 / 2 - 1 / q) * shot.y[2, -1] * shot.t[-1] ** (4 / (q - 2))


def singular_weight(random):
    """The substitution s = r^(1 + l/2) removes the weight r^l."""
    q, l, k = random.uniform(3, 5), random.uniform(-1.6, 0), log_uniform(random, 1e-2, 1e2)
    known = disk_energy(q) * (1 + l / 2) ** ((q + 2) / (q - 2)) * k ** (q / (q - 2))
    mesh = domains.disk(2 * int(random.integers(4, 9)))
    (k, l, q), x = constants(mesh, k, l, q), ufl.SpatialCoordinate(mesh)

    def energy(u):
        return k * slope_squared(u) / 2 - ufl.dot(x, x) ** (l / 2) * abs(u) ** q / q

    return mesh, energy, known, {}


def anisotropic(random):
    """A rectangle that the diffusion makes a square."""
    across, up, g = (log_uniform(random, 0.3, 3) for _ in range(3))
    unit = log_uniform(random, 1e-3, 1e3)
    mesh = domains.square(int(random.integers(8, 16)), size=(unit * across, unit * up))
    kx, ky, factor = constants(mesh, (unit * across) ** 2, (unit * up) ** 2, g)

    def energy(u):
        return (kx * u.dx(0) ** 2 + ky * u.dx(1) ** 2) / 2 - factor * u**4 / 4

    return mesh, energy, SQUARE * unit**2 * across * up / g, {}


def manufactured(random):
    """A convex energy, with the source that makes h sin(nπx) exp(sx) its minimum."""
    h, c, k = (log_uniform(random, 0.03, 30) for _ in range(3))
    n, s = math.pi * random.integers(1, 4), random.uniform(-2, 2)

    def density(x):
        w, slope = (
            h
            * math.exp(s * x)
            * np.array([math.sin(n * x), s * math.sin(n * x) + n * math.cos(n * x)])
        )
        return -k * slope**2 / 2 - 3 * c * w**4 / 4

    known = quad(density, -1, 1, epsabs=0, epsrel=1e-12)[0]
    mesh = domains.interval(int(random.integers(20, 120)))
    (h, c, k, n, s), (x,) = constants(mesh, h, c, k, n, s), ufl.SpatialCoordinate(mesh)
    w = h * ufl.sin(n * x) * ufl.exp(s * x)
    source = -k * w.dx(0).dx(0) + c * w**3
    return (
        mesh,
        lambda u: k * slope_squared(u) / 2 + c * u**4 / 4 - source * u,
        known,
        {"stable": True},
    )


def coupled(random):
    """Both components are equal if the coupling exceeds 1, and else one vanishes."""
    coupling, unit = (
        random.choice([0.2, 1.3]) * random.uniform(1, 4),
        log_uniform(random, 1e-4, 1e4),
    )
    mesh = domains.interval(int(random.integers(10, 60)))
    b, factor = constants(mesh, coupling, unit)

    def energy(w):
        u, v = ufl.split(w)
        return factor * (slope_squared(w) / 2 - (u**4 + v**4) / 4 - b * u**2 * v**2 / 2)

    return mesh, energy, unit * min(1, 2 / (1 + coupling)) * INTERVAL, {"shape": (2,)}


FAMILIES = [
    p_laplacian,
    thin_layer,
    singular_weight,
    manufactured,
    coupled,
    anisotropic,
    p_laplacian,
]


def check(number, random):
    family = FAMILIES[number % len(FAMILIES)]
    mesh, energy, known, options = family(random)
    degree, accuracy = int(random.integers(1, 4)), random.choice([None, None, 1e-3, 1e-5])
    V = fem.functionspace(mesh, ("Lagrange", degree, options.get("shape", ())))
    stiffness, mass = constants(mesh, *(log_uniform(random, 0.1, 10) for _ in range(2)))

    def inner(u, v):
        return stiffness * ufl.inner(ufl.grad(u), ufl.grad(v)) + mass * ufl.inner(u, v)

    has_inner, is_stable = bool(random.integers(2)), options.get("stable", False)
    where = options.get("dirichlet", "all")
    problem = nm.Problem(V, energy=energy, inner=inner if has_inner else None, dirichlet=where)
    result = nm.solve(problem, accuracy=accuracy, stable=is_stable, starts=4)
    error, estimate = abs(result.energy / known - 1), result.error_estimate or 0
    faults = {
        "low estimate": error - KNOWN_TO > 3 * estimate
        and result.converged
        and not any(map(ABOUT_THE_ESTIMATE.search, result.warnings)),
        "accuracy missed": result.converged and error > (accuracy or math.inf),
        "wrong index": result.converged
        and (result.morse_index, result.nullity) != (1 - is_stable, 0),
    }
    return {
        "family": family.__name__,
        "degree": degree,
        "inner": has_inner,
        "accuracy": accuracy,
        "status": result.status,
        "error": error,
        "estimate": estimate,
        "warnings": [warning[:40] for warning in result.warnings],
        "fault": next(filter(faults.get, faults), None),
    }


def summarise(rows):
    solved = [row for row in rows if row.get("status") == "converged"]
    ratios = [row["estimate"] / row["error"] for row in solved if row["error"] > 10 * KNOWN_TO]
    shares = [0, 5, 50, 95, 100]
    spread = dict(zip(shares, np.percentile(ratios, shares), strict=True)) if ratios else None
    return {"converged": len(solved), "estimate over error, by percentile": spread}


if __name__ == "__main__":
    campaign.run(__doc__, 210, check, summarise)
