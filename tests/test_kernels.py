"""Each kernel against plain NumPy, on random fields."""

import numba
import numpy as np
import pytest
from baseline import Baseline, activate, relax
from support import distance

from fastnet._numerics import simd
from fastnet._numerics.cg import inner
from fastnet._numerics.filters import Filter
from fastnet._numerics.grid import Grid
from fastnet._numerics.operator import Operator
from fastnet._numerics.pressure import PressureSolver
from fastnet._numerics.splitting import react

SHAPES = [(12, 10), (9, 11), (8, 7), (7, 8), (130, 70), (2, 2), (1, 6), (6, 1)]
SHAPES += [(6, 8, 4), (5, 7, 9), (6, 5, 4), (5, 6, 7), (22, 20, 18), (4, 6, 1), (4, 1, 6)]
every_shape = pytest.mark.parametrize("shape", SHAPES, ids=str)


class Setup:
    def __init__(self, shape, rng):
        size = tuple(rng.uniform(0.5, 2, len(shape)))
        self.r, self.m = rng.uniform(0.05, 0.5, shape), rng.normal(size=(len(shape), *shape))
        self.grid, self.plain = Grid(shape, size), Baseline(shape, size, self.r)
        self.operator, self.flat = Operator(self.grid, self.r), self.m.reshape(len(shape), -1)

    def apply(self, spectrum):
        out = self.grid.new_spectrum()
        self.operator.apply(self.flat, spectrum, out)
        return out


@every_shape
def test_operator_is_the_real_part_of_the_complex_one(shape, rng):
    case, p = Setup(shape, rng), rng.normal(size=shape)
    found = case.grid.to_field(case.apply(case.grid.to_spectrum(p)))
    assert distance(found, case.plain.apply(case.m, p)) < 1e-13


@every_shape
def test_operator_is_symmetric_and_positive(shape, rng):
    case, fields = Setup(shape, rng), rng.normal(size=(2, *shape))
    layout, (u, v) = case.grid.layout, map(case.grid.to_spectrum, fields)
    assert inner(layout, u, v) == pytest.approx(case.grid.cell * np.vdot(*fields), abs=1e-14)
    scale = inner(layout, u, case.apply(u))
    assert scale > 0
    assert abs(inner(layout, u, case.apply(v)) - inner(layout, case.apply(u), v)) < 1e-13 * scale


@every_shape
def test_pressure_gradient_and_pumping_energy(shape, rng):
    case, source = Setup(shape, rng), rng.normal(size=shape)
    source -= source.mean()
    solver = PressureSolver(case.operator, source, c=3.0, depth=4)
    pumping = solver.solve(case.flat, solver.residual_goal(1e-11))
    p = case.plain.pressure(case.m, source, np.zeros(shape), 1e-11)
    slot = solver.memory.spare
    assert distance(case.grid.to_field(slot.spectrum), p) < 1e-9
    assert slot.gradient.ravel() == pytest.approx(case.plain.gradient(p).real.ravel(), abs=1e-9)
    assert pumping.energy == pytest.approx(case.plain.energy(case.m, p, 1, 0, 3)[2], rel=1e-9)


@pytest.mark.parametrize("shape", [(12, 10), (9, 11), (6, 8, 4), (5, 6, 7)], ids=str)
def test_a_loose_pressure_brackets_the_true_energy(shape, rng):
    case, source = Setup(shape, rng), rng.normal(size=shape)
    solver = PressureSolver(case.operator, source - source.mean(), c=1.0, depth=4)
    true = solver.solve(case.flat, solver.residual_goal(1e-12)).energy
    loose = solver.solve(case.flat, solver.energy_goal(0.01 * true))
    assert loose.energy < true < loose.energy + loose.error


@every_shape
def test_diffusion_and_its_energy(shape, rng):
    case = Setup(shape, rng)
    out, decay = case.grid.new_vector(), np.exp(-(0.1**2) * 0.3 * case.grid.xi_squared)
    roughness = Filter(case.operator).apply(case.flat, decay, out)
    expected = case.plain.diffuse(case.m, 0.1, 0.3)
    assert distance(out.reshape(case.m.shape), expected) < 1e-13
    assert roughness / 2 == pytest.approx(case.plain.energy(expected, case.r, 1, 1, 0)[0])


@pytest.mark.parametrize("gamma", [0.3, 0.5, 0.75, 0.8, 1.0, 1.5])
@pytest.mark.parametrize("shape", [(12, 10), (9, 11), (6, 5, 4)], ids=str)
def test_activation_and_relaxation(shape, gamma, rng):
    case = Setup(shape, rng)
    m = case.flat * 10 ** rng.uniform(-5, 0.5, case.grid.nodes)
    gradient, out = rng.normal(size=m.shape), np.empty_like(m)
    m[:, 0] = gradient[:, 1] = 0
    react(case.grid.layout, m, gradient, 2.0, gamma, 0.05, out)
    expected = relax(activate(m, gradient, 2.0, 0.05), gamma, 0.05)
    np.testing.assert_allclose(out, expected, rtol=1e-9, atol=1e-15)


def test_vector_exp_and_log_match_the_c_library(rng):
    @numba.njit
    def pair(x, y):
        return simd.exp(x), simd.log(y)

    def both(values):
        return np.array([pair(x, abs(x) ** 40) for x in values])

    x = np.concatenate([rng.uniform(-680, 700, 2000), rng.normal(size=2000)])
    np.testing.assert_allclose(both(x)[:, 0], np.exp(x), rtol=1e-15)
    np.testing.assert_allclose(both(x)[:, 1], np.log([abs(v) ** 40 for v in x]), rtol=1e-15)
    assert both(np.array([-800.0, 800.0]))[:, 0].tolist() == [0, np.inf]
    assert np.isnan(both(np.array([np.nan]))[0, 0])
