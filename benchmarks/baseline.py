"""The paper's algorithm as written, in plain NumPy and SciPy. It shares no code with fastnet.

It uses complex FFTs, SciPy's `cg` with the constant-coefficient preconditioner, and the previous
pressure as the guess. The benchmarks time it, and the tests compare with it.
"""

import math

import numpy as np
from numpy.typing import ArrayLike
from scipy.fft import fftn, ifftn
from scipy.sparse.linalg import LinearOperator, cg

Array = np.ndarray


class Baseline:
    def __init__(self, shape: tuple[int, ...], size: tuple[float, ...], r: ArrayLike) -> None:
        self.shape, self.r = shape, np.asarray(r)
        self.cell = math.prod(size) / math.prod(shape)
        numbers = [np.where(np.arange(n) <= n // 2, 0, -n) + np.arange(n) for n in shape]
        waves = [2 * np.pi * k / length for k, length in zip(numbers, size, strict=True)]
        self.xi = np.meshgrid(*waves, indexing="ij", sparse=True)
        self.xi_squared = sum(xi**2 for xi in self.xi)
        self._inverse = np.zeros(shape)
        np.divide(1, self.r.mean() * self.xi_squared, self._inverse, where=self.xi_squared > 0)
        self.iterations = 0

    def gradient(self, p: Array) -> Array:
        spectrum = fftn(p)
        return np.array([ifftn(1j * xi * spectrum) for xi in self.xi])

    def apply(self, m: Array, p: Array) -> Array:
        gradient = self.gradient(p)
        flux = self.r * gradient + m * (m * gradient).sum(axis=0)
        return -ifftn(sum(1j * xi * fftn(q) for xi, q in zip(self.xi, flux, strict=True))).real

    def pressure(self, m: Array, source: Array, guess: Array, tolerance: float) -> Array:
        def matvec(p: Array) -> Array:
            return self.apply(m, p.reshape(self.shape)).ravel()

        def precondition(residual: Array) -> Array:
            self.iterations += 1
            return ifftn(self._inverse * fftn(residual.reshape(self.shape))).real.ravel()

        square = (source.size, source.size)
        p, failed = cg(
            LinearOperator(square, matvec, dtype=float),
            source.ravel(),
            guess.ravel(),
            rtol=0,
            atol=tolerance / math.sqrt(self.cell),
            M=LinearOperator(square, precondition, dtype=float),
        )
        if failed:
            raise RuntimeError("the baseline's CG did not converge")
        return np.asarray(p.reshape(self.shape))

    def diffuse(self, m: Array, D: float, dt: float) -> Array:
        decay = np.exp(-(D**2) * self.xi_squared * dt)
        return np.array([ifftn(decay * fftn(component)).real for component in m])

    def energy(self, m: Array, p: Array, gamma: float, D: float, c: float) -> tuple[float, ...]:
        """The parts for diffusion, metabolism and pumping."""
        roughness = sum((np.abs(self.gradient(component)) ** 2).sum() for component in m)
        metabolic = ((m * m).sum(axis=0) ** gamma).sum() / gamma
        parts = (D**2 * roughness, metabolic, c**2 * (p * self.apply(m, p)).sum())
        return tuple(float(part) * self.cell / 2 for part in parts)

    def run(
        self,
        m: Array,
        source: Array,
        constants: tuple[float, float, float],
        dt: float,
        steps: int,
        tolerance: float,
    ) -> tuple[Array, Array, list[float]]:
        """m, p and the energy at each time, for the constants (γ, D, c)."""
        gamma, D, c = constants
        p = self.pressure(m, source, np.zeros(self.shape), tolerance)
        energies = [sum(self.energy(m, p, gamma, D, c))]
        for _ in range(steps):
            m = self.diffuse(relax(activate(m, self.gradient(p).real, c, dt), gamma, dt), D, dt)
            p = self.pressure(m, source, p, tolerance)
            energies.append(sum(self.energy(m, p, gamma, D, c)))
        return m, p, energies


def activate(m: Array, gradient: Array, c: float, dt: float) -> Array:
    squared = (gradient * gradient).sum(axis=0)
    growth = np.expm1(c**2 * squared * dt) / np.where(squared > 0, squared, 1)
    return np.asarray(m + growth * (m * gradient).sum(axis=0) * gradient)


def relax(m: Array, gamma: float, dt: float) -> Array:
    if gamma == 1:
        return m * math.exp(-dt)
    size, power = np.linalg.norm(m, axis=0), 2 - 2 * gamma
    size = np.where(size > 0, size, 1)
    return np.asarray(m / size * np.maximum(size**power - power * dt, 0) ** (1 / power))


def paper_fields(n: int) -> tuple[Array, Array]:
    """Initial A and the internal sink, on n × n nodes."""
    x, y = np.meshgrid(np.arange(n) / n - 0.5, np.arange(n) / n - 0.5, indexing="ij")
    source = np.exp(-1000 * (x**2 + y**2))
    return np.array([np.exp(-50 * x**2 - 1e4 * y**2), 0 * x]), source - source.mean()
