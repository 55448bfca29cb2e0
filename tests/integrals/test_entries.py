"""The parts of an entry, against closed forms and brute force."""

import numba
import numpy as np
import pytest
from scipy import integrate, spatial

from dolfinx_fraclap._integrals import moments, pade, pair_means, queues, riesz, tensor_rules
from dolfinx_fraclap._integrals.accuracy import Accuracy, working_tol
from dolfinx_fraclap._integrals.monomials import monomials
from dolfinx_fraclap._integrals.patch import Patch
from dolfinx_fraclap._integrals.rules import packed_rules, simplex_rule
from dolfinx_fraclap._integrals.series import hat_series, in_single_precision
from dolfinx_fraclap._integrals.simplices import three_corners
from dolfinx_fraclap._integrals.summation import series_block
from dolfinx_fraclap._support.arrays import in_three_dimensions

pytestmark = pytest.mark.serial


@pytest.mark.parametrize("exponent", [-0.49, 1e-100, -1e-9, 0.25])
@pytest.mark.parametrize("degree", [3, 8, 19])
def test_pade_approximants_keep_their_error_bound(exponent, degree):
    x = np.geomspace(1 / 9, 9, 200)
    rows, t = pade.approximant(exponent, degree), x - 1
    quotients = numba.njit(lambda x, rows: np.array([pade.quotient(y, rows, degree) for y in x]))
    values = exponent * (t + (exponent - 1) * t**2 * rows[0, 0] * quotients(x, rows))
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


@pytest.mark.parametrize("single", [False, True])
@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_block_of_the_series_matches_quadrature(dim, single):
    """Its seven rows and 21 columns fill no stack and no pack."""
    rng, count, s = np.random.default_rng(dim), 28, 0.7
    legs = np.vstack([np.zeros(dim), np.eye(dim), -np.ones(dim)])
    stars = 1e-3 * legs * rng.uniform(0.5, 1.5, (count, dim + 2, 1))
    stars[:, :, 0] += 0.012 * np.arange(count)[:, None]
    points = in_three_dimensions(np.vstack([stars[:, 0], stars[:, 1:].reshape(-1, dim)]))
    rims = count + np.arange(count * (dim + 1)).reshape(count, -1)
    cells = np.array([[i, *np.delete(rims[i], k)] for i in range(count) for k in range(dim + 1)])
    patch, accuracy = Patch(points, cells, count), Accuracy(dim, s, 1e-6, 0.1)
    table, series = moments.moment_table(patch, accuracy.series_degree), hat_series(accuracy)
    if single:
        series = series._replace(unit=1e-3)
    rows, columns = np.arange(7), np.arange(7, count)
    block = series_block(series, table, rows, table, columns, triangle=16)

    nodes, weights = simplex_rule(dim, 8)
    x = (nodes @ points[cells]).reshape(count, -1, 3)
    masses = np.outer(patch.volumes, weights * nodes[:, 0]).reshape(count, -1)

    def entry(i, j):
        kernel = spatial.distance.cdist(x[i], x[j]) ** (-dim - 2 * s)
        return -accuracy.normalisation * masses[i] @ kernel @ masses[j]

    expected = np.tril([[entry(i, j) for j in columns] for i in rows], 16)
    np.testing.assert_allclose(block, expected, rtol=accuracy.series_tolerance, atol=0)


def test_single_precision_is_taken_only_where_it_has_the_digits_and_the_range():
    def unit(tol, smallest, largest):
        return in_single_precision(hat_series(Accuracy(2, 0.75, tol, 1.0)), smallest, largest).unit

    assert unit(1e-5, 0.01, 0.04) == pytest.approx(0.02)
    assert unit(1e-9, 0.01, 0.04) == unit(1e-6, 1e-5, 1e-5) == unit(1e-2, 1e-4, 0.1) == 0


def test_the_work_space_has_room_for_every_rule():
    """Compiled code checks no index. A stack in single precision reaches past a rule's end."""
    sizes = np.diff(packed_rules().starts)
    depth = tensor_rules._STACK_BYTES // (4 * tensor_rules.LANES)
    assert sizes.max() + depth - 1 <= tensor_rules._MOST_NODES
    assert len(sizes) <= 2**queues._RULE_BITS


@numba.njit
def pair_mean(work, corners):
    means = np.zeros(1)
    pair_means.set_member(work, 0, corners[0])
    work.log_errors[0] = -45.0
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


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_tighter_tol_or_a_larger_mesh_never_loosens_the_matrix(dim):
    tolerances, sizes = np.logspace(-12, -1, 45), [0, *(10**k for k in range(10))]
    aims = np.array([[working_tol(tol, dim, size) for tol in tolerances] for size in sizes])
    assert (aims <= tolerances).all()
    assert (np.diff(aims, axis=0) <= 0).all()
    assert (np.diff(aims, axis=1) >= 0).all()
    # Untightened, a million unknowns in 2D err by 1.05 tol.
    assert working_tol(1e-3, dim, 10**6) < 1e-3 / 1.05
