"""The numerical kernels alone, against closed forms and brute force."""

import math

import mpmath
import numba
import numpy as np
import pytest
from scipy import integrate

from dolfinx_fraclap._kernels import (
    convolution,
    moments,
    pade,
    pair_means,
    power,
    queues,
    riesz,
    simd,
)
from dolfinx_fraclap._kernels.accuracy import working_tol
from dolfinx_fraclap._kernels.history import DirectHistory, FastHistory
from dolfinx_fraclap._kernels.monomials import monomials
from dolfinx_fraclap._kernels.patch import Patch
from dolfinx_fraclap._kernels.rational import fit_poles
from dolfinx_fraclap._kernels.rules import simplex_rule
from dolfinx_fraclap._kernels.simplices import three_corners

pytestmark = pytest.mark.serial


@numba.njit
def power_minus(x, exponent, constant):
    result = np.empty_like(x)
    for at in range(0, len(x), simd.LANES):
        simd.store(result, at, power.exp2_minus(exponent * power.log2(simd.load(x, at)), constant))
    return result


@pytest.mark.parametrize("exponent", [-2.49, -0.5, 0.03, 0.99])
def test_power(exponent):
    x = 10 ** np.random.default_rng(0).uniform(-6, 2, 4096)
    np.testing.assert_allclose(power_minus(x, exponent, 0.0), x**exponent, rtol=1e-14)


@pytest.mark.parametrize("exponent", [1e-100, -1e-9, 0.05])
def test_power_minus_one_does_not_cancel(exponent):
    x = 10 ** np.random.default_rng(0).uniform(-30, 2, 4096)
    expected = np.expm1(exponent * np.log(x))
    np.testing.assert_allclose(power_minus(x, exponent, 1.0), expected, rtol=1e-14)


@pytest.mark.parametrize("exponent", [-0.49, 1e-100, -1e-9, 0.25])
@pytest.mark.parametrize("degree", [3, 8, 19])
def test_pade_approximants_keep_their_error_bound(exponent, degree):
    x = np.geomspace(1 / 9, 9, 200)
    rows = pade.approximant(exponent, degree)
    values = rows[0, 0] * pade.quotient.py_func(x, rows)
    bound = 25 * abs((np.sqrt(x) - 1) / (np.sqrt(x) + 1)) ** (2 * degree + 1) + 1e-14
    assert np.all(abs(values - np.expm1(exponent * np.log(x))) < abs(exponent) * bound)


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_moments_match_quadrature(dim):
    rng = np.random.default_rng(dim)
    points = np.zeros((dim + 2, 3))
    points[1:, :dim] = np.vstack([np.eye(dim), -np.ones(dim)]) * rng.uniform(0.5, 2, (dim + 1, 1))
    cells = np.array([np.delete(np.arange(dim + 2), k) for k in range(1, dim + 2)])
    patch = Patch(points + 5.0, cells, 1)
    row = moments.moment_table(patch, 8)[0]

    nodes, weights = simplex_rule(dim, 10)
    x = (nodes @ points[cells]).reshape(-1, 3)
    masses = np.outer(patch.volumes, weights * nodes[:, 0]).ravel()
    centroid = masses @ x / masses.sum()
    basis = monomials(dim, 8)
    expected = masses @ np.prod((x - centroid)[:, None] ** basis.exponents, axis=2) / masses.sum()
    assert row[moments.MASS] == pytest.approx(masses.sum(), rel=1e-13)
    np.testing.assert_allclose(row[moments.SHIFT : moments.SHIFT + 3], centroid, atol=1e-14)
    np.testing.assert_allclose(row[moments.MOMENTS :] * basis.factorials, expected, atol=1e-13)


@numba.njit
def pair_mean(work, corners):
    means = np.zeros(1)
    work.group[:, 0], work.log_errors[0] = corners[0], -45.0
    pair_means.add_means(work, np.uint64(1), corners[1], means, 0)
    queues.finish(work.queues, means)
    return means[0]


@pytest.mark.parametrize("s", [0.02, 0.5, 0.98])
@pytest.mark.parametrize(
    "other",
    [(0, 1), (1, 1.5 + 1j), (0, 0.01 + 0.001j), (0.2 + 0.05j, 1.3 + 0.05j), (3 + 1j, 3 + 2j)],
    ids=["same", "corner", "sharp corner", "close", "apart"],
)
def test_mean_over_two_segments(s, other):
    kernel = riesz.riesz_kernel(2, s, 2)
    ends = np.array([0, 1, *other], dtype=complex)
    corners = np.column_stack([ends.real, ends.imag, np.zeros(4)]).reshape(2, 2, 3)

    def along_first(t):
        y = other[0] + t * (other[1] - other[0])

        def k(x):
            r = abs(x - y) or 1e-300
            return r**kernel.pole * (r**kernel.excess - kernel.subtracted) / kernel.excess

        peaks = np.clip(y.real + np.outer([-1, 1], np.append(0.1 ** np.arange(9), 0)), 0, 1)
        return integrate.quad(k, 0, 1, points=peaks.ravel(), epsabs=1e-12, epsrel=0, limit=200)[0]

    expected = integrate.quad(along_first, 0, 1, epsabs=1e-11, epsrel=1e-11)[0]
    result = pair_mean(pair_means.make_integrator(kernel, 1), three_corners(corners))
    assert result == pytest.approx(expected, rel=1e-10)


@pytest.mark.parametrize("name", convolution.SCHEMES)
@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.5, 2.0])
def test_weights_are_the_coefficients_of_the_generating_function(name, alpha):
    scheme = convolution.SCHEMES[name]

    def generating(xi):
        delta = sum((1 - xi) ** k / k for k in range(1, scheme.order + 1))
        return delta**alpha / (1 - xi) ** math.ceil(alpha)

    with mpmath.workdps(40):
        expected = np.array(mpmath.taylor(generating, 0, 14), dtype=float)
    np.testing.assert_allclose(convolution.weights(scheme, alpha, 15), expected, atol=1e-14)


@pytest.mark.parametrize("name", convolution.SCHEMES)
@pytest.mark.parametrize("alpha", [0.3, 1.0, 1.5, 2.0])
def test_direct_history_is_the_convolution(name, alpha):
    scheme = convolution.SCHEMES[name]
    vectors = np.random.default_rng(0).normal(size=(150, 3))
    weights = convolution.weights(scheme, alpha, 151)
    history = DirectHistory(scheme, alpha, 3)
    for n, vector in enumerate(vectors):
        np.testing.assert_allclose(
            history.weighted_sum(), weights[n:0:-1] @ vectors[:n], atol=1e-12
        )
        history.append(vector)


FRACTIONS = [1e-9, 0.05, 0.5, 0.99, 1.01, 1.5, 1.95, 2 - 1e-9]


@pytest.mark.parametrize("name", convolution.SCHEMES)
@pytest.mark.parametrize("alpha", FRACTIONS)
def test_exponentials_give_the_weights(name, alpha):
    scheme = convolution.SCHEMES[name]
    window, decays, gains = convolution.exponentials(scheme, alpha)
    j = np.geomspace(window + 1, 200_000, 300).astype(int)
    approximation = np.exp(np.outer(j - window - 1, np.log1p(-decays))) @ gains
    expected = convolution.weights(scheme, alpha, 200_001)[j]
    np.testing.assert_allclose(approximation, expected, rtol=1e-10, atol=1e-15)


@pytest.mark.parametrize("alpha", [0.05, 0.99, 1.01, 1.95])
def test_fast_history_stays_small_and_exact(alpha):
    scheme, steps = convolution.SCHEMES["bdf2"], 100_000
    vectors = np.sin(np.outer(np.arange(steps), [1e-4, 1e-2, 1.0]) + 1)
    history = FastHistory(scheme, alpha, 3, convolution.exponentials(scheme, alpha))
    for vector in vectors:
        history.append(vector)
    expected = convolution.weights(scheme, alpha, steps + 1)[:0:-1] @ vectors
    np.testing.assert_allclose(history.weighted_sum(), expected, rtol=1e-9)
    assert len(history) == len(list(history)) < 190


def test_poles_fit_the_symbol():
    rng = np.random.default_rng(0)
    for _ in range(12):
        s, shift, high = rng.uniform(0.01, 0.99), 10 ** rng.uniform(-3, 6), 10 ** rng.uniform(2, 12)
        shifts, weights = fit_poles(lambda x, s=s, shift=shift: shift + x**s, 2.0, high)
        x = np.geomspace(2, high, 1000)
        ratios = (shift + x**s) * (weights / (x[:, None] + shifts)).sum(axis=1)
        assert ratios.max() < 1.5 * ratios.min()
        assert weights.min() > 0
        assert len(shifts) <= 2 + np.log10(high) * 0.8


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_tighter_tol_or_a_larger_mesh_never_loosens_the_matrix(dim):
    tolerances, sizes = np.logspace(-12, -1, 45), [0, *(10**k for k in range(10))]
    aims = np.array([[working_tol(tol, dim, size) for tol in tolerances] for size in sizes])
    assert (aims <= tolerances).all()
    assert (np.diff(aims, axis=0) <= 0).all()
    assert (np.diff(aims, axis=1) >= 0).all()
    # Untightened, a million unknowns in 2D err by 1.05 tol.
    assert working_tol(1e-3, dim, 10**6) < 1e-3 / 1.05
