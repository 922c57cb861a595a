"""Linearised spectra by Chebyshev collocation and dense matrices, and plain time integration."""

import numpy as np
import scipy


class Radii:
    """Functions f(r) exp(imθ), or f(r) Y_m, on a ball of some dimension with f = 0 at its rim."""

    def __init__(self, dimension, radius, points=90, core=None):
        t = np.cos(np.pi * np.arange(2 * points + 2) / (2 * points + 1))
        weights = np.r_[2, np.ones(2 * points), 2] * (-1) ** np.arange(len(t))
        slope = np.outer(weights, 1 / weights) / (np.subtract.outer(t, t) + np.eye(len(t)))
        slope -= np.diag(slope.sum(axis=1))
        core = core or 100 * radius
        stretch = np.arcsinh(radius / core)
        slope /= (core * stretch * np.cosh(stretch * t))[:, None]
        x = core * np.sinh(stretch * t)
        self.dimension, self.r = dimension, x[1 : points + 1]
        self._rows = (slope @ slope + (dimension - 1) / x[:, None] * slope)[1 : points + 1, 1:-1]

    def minus_laplacian(self, m=0):
        near, far = np.hsplit(self._rows, 2)
        centrifugal = abs(m) * (abs(m) + self.dimension - 2) / self.r**2
        return np.diag(centrifugal) - near - (-1) ** abs(m) * far[:, ::-1]


def newton(linear, force, slope, u):
    """Solve linear u = force(u) from a start."""
    for _ in range(60):
        step = np.linalg.solve(linear - np.diag(slope(u)), linear @ u - force(u))
        u = u - step * min(1, 0.2 * np.abs(u).max() / np.abs(step).max())
        if np.abs(step).max() < 1e-11 * np.abs(u).max():
            return u
    raise AssertionError("Newton's method did not converge")


def schrodinger_rates(plus, minus):
    """List growth + i frequency, with neither negative, in the order of a result's modes."""
    rates = np.sqrt(-np.linalg.eigvals(minus @ plus).astype(complex))
    return _in_order(rates[(rates.imag >= 0) | (rates.real == 0)])


def vortex_rates(radii, trap, interaction, chemical_potential, f, charge, m):
    """List the rates of perturbations with the angular momenta `charge` ± m, in a frame at rest."""
    density = np.diag(interaction * f**2)
    plus, minus = (
        radii.minus_laplacian(k) / 2 + np.diag(trap - chemical_potential) + 2 * density
        for k in (charge + m, charge - m)
    )
    return -1j * np.linalg.eigvals(np.block([[plus, density], [-density, -minus]]))


def _in_order(rates):
    growths = np.where(np.abs(rates.real) > 1e-7 * np.abs(rates), np.abs(rates.real), 0)
    return sorted(growths + 1j * np.abs(rates.imag), key=lambda rate: -rate.real or rate.imag)


def rates_of(dynamics):
    return [complex(mode["growth"], mode["frequency"]) for mode in dynamics["modes"]]


def check_rates(dynamics, known, within=1e-5, slack=1e-8):
    """The list is that of the known rates, and each estimate covers its error."""
    assert len(dynamics["modes"]) == len(known), rates_of(dynamics)
    for mode, rate, exact in zip(dynamics["modes"], rates_of(dynamics), known, strict=True):
        assert abs(rate / exact - 1) <= min(within, mode["error_estimate"] + slack), (mode, exact)
    growth = max([0, *(rate.real for rate in rates_of(dynamics))])
    assert (dynamics["growth_rate"], dynamics["stable"]) == (growth, growth == 0)


def evolve(psi, length, potential, time, steps):
    """Integrate i ψ_t = -ψ″ + potential(ψ) ψ on a periodic grid, by Strang's splitting."""
    step, k = time / steps, 2 * np.pi * np.fft.fftfreq(len(psi), length / len(psi))
    drift = np.exp(-0.5j * step * k**2)
    for _ in range(steps):
        psi = np.fft.ifft(drift * np.fft.fft(psi))
        psi = np.fft.ifft(drift * np.fft.fft(psi * np.exp(-1j * step * potential(psi))))
    return psi


def lowest_soliton_rate(p, reach, points):
    """Give the lowest even rate of the exact soliton on the line, in cosines and without u itself.

    Collocation keeps the Jordan block of the phase, whose rounding spoils a slow mode.
    """
    x, k = (np.arange(points) + 0.5) * reach / points, np.arange(points) * np.pi / reach
    cosines = scipy.fft.dct(np.eye(points), axis=0, norm="ortho")
    pull = (p + 1) / 2 / np.cosh(np.minimum((p - 1) / 2 * x, 300)) ** 2
    linear, well = np.diag(k**2 + 1), cosines * pull @ cosines.T
    rest = scipy.linalg.null_space((cosines @ pull ** (1 / (p - 1)))[None])
    plus, minus = (rest.T @ (linear - factor * well) @ rest for factor in (p, 1))
    inverse = np.linalg.eigvals(np.linalg.solve(plus, np.linalg.inv(minus))).real
    return np.sqrt(-1 / inverse[np.abs(inverse).argmax()] + 0j)
