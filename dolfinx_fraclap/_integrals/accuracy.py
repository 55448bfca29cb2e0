"""How the tolerance on solutions is shared out among the approximations.

An error E in the matrix changes a solution by about ‖M⁻¹E‖/λ₁, where M is the mass matrix and
λ₁ ≥ R^(−2s) the smallest eigenvalue, with R the radius of the ball as large as the domain. The
entries at distance r weigh r^(−2s) in a row of M⁻¹K. So they need the relative accuracy
tol·(r/R)^2s, which is far more than tol for neighbours on a fine mesh.

The factors below turn such estimates into errors a few times under `tol`. They are measured:
``benchmarks/accuracy.py`` prints the worst error over all right-hand sides.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from dolfinx_fraclap._integrals.patch import Patch
from dolfinx_fraclap._integrals.radial.kernel import normalisation
from dolfinx_fraclap._integrals.radial.taylor import Taylor
from dolfinx_fraclap._support.arrays import Floats

# By dimension. Errors average over directions, but not in 1D, where lopsided hats that nearly
# touch exceed the estimate.
_SERIES_FACTOR = {1: 0.01, 2: 0.6, 3: 2.0}
# For the effect of quadrature errors on the smoothest and on the roughest solutions. On a regular
# mesh they are alike at every vertex, so they add up in the smoothest.
_SMOOTH_FACTOR, _ROUGH_FACTOR = 0.05, 0.003
# In 3D, thousands of pairs of facets serve each row. On a structured mesh their errors add up.
_STRUCTURED_SHARE = 0.12
_SKELETON_FACTOR, _BASIS_FACTOR, _TILE_FACTOR = 1.2, 0.25, 0.025
_FLAT_FACTOR, _SPREAD_FACTOR, _ROUNDING_FACTOR = 1e-3, 0.03, 3.0
_TABLE_FACTOR, _EDGE_FACTOR, _BOUNDARY_FACTOR = 0.5, 0.03, 8.0
# Beyond these the estimates fail, and there is little left to save.
_LOOSEST_TOL, _LOOSEST_SKELETON = 2e-3, 2.5e-4
# By dimension: the unknowns up to which the factors serve for every tol.
_MEASURED_SIZE = {1: 110_000, 2: 110_000, 3: 6_000}
_GROWTH_PER_DECADE, _ROOMY_TOL = 0.3, 1e-4


def working_tol(tol: float, dim: int, unknowns: int) -> float:
    """The tolerance to aim at. Errors add up over the scales of a mesh, so they grow like log N.

    The factors leave room for that at tight tolerances, but not at loose ones.
    """
    decades = math.log10(max(unknowns / _MEASURED_SIZE[dim], 1))
    reduced = min(tol, _LOOSEST_TOL) / (1 + _GROWTH_PER_DECADE * decades)
    return min(tol, max(reduced, _ROOMY_TOL))


def laplace_eigenvalue(dim: int, radius: float) -> float:
    """The lowest eigenvalue of −Δ on a ball. No domain of its volume has a lower (Faber–Krahn)."""
    return ((math.pi / 2, 2.404, math.pi)[dim - 1] / radius) ** 2


@dataclass(frozen=True)
class Accuracy:
    """The operator to approximate, and how well.

    Attributes:
        dim: The dimension of the domain.
        s: The order of the operator.
        tol: The tolerance on solutions.
        radius: The radius of the ball with the volume of the domain.
        taylor: The tables of another kernel, which stands in for that of (−Δ)^s.
    """

    dim: int
    s: float
    tol: float
    radius: float
    taylor: Taylor | None = None

    @property
    def normalisation(self) -> float:
        """C(d,s), which gives the operator the Fourier symbol |ξ|^2s."""
        return normalisation(self.dim, self.s)

    @property
    def series_degree(self) -> int:
        """The degree from which a series costs more than quadrature of the same entry."""
        return {1: 20, 2: 12, 3: 14}[self.dim]

    @property
    def series_tolerance(self) -> float:
        """The relative size of the terms to neglect in a series, at the distance `radius`."""
        smoothest = laplace_eigenvalue(self.dim, 1.0) ** self.s
        weight = max(self.normalisation / smoothest, 0.01)
        return _SERIES_FACTOR[self.dim] * self.tol / weight

    def series_error(self, distances: Floats) -> Floats:
        """The size of the terms to neglect in the series of a kernel, at these distances."""
        lowest = laplace_eigenvalue(self.dim, self.radius) ** self.s
        decay = np.minimum(self.radius / distances, 1) ** (2 * self.s) * distances**-self.dim
        return _SERIES_FACTOR[self.dim] * _TABLE_FACTOR * self.tol * lowest * decay

    def edge_tolerance(self, masses: Floats) -> Floats:
        """The error allowed in the entry of two neighbours, if the diagonal makes up for it."""
        return _EDGE_FACTOR * self.tol * masses ** (1 - 2 * self.s / self.dim)

    def quadrature_tolerance(self, masses: Floats) -> Floats:
        """The error that one pair of facets may add to the entries of hats with these masses."""
        smooth = _SMOOTH_FACTOR * self.radius ** (-2 * self.s)
        rough = _ROUGH_FACTOR * masses ** (-2 * self.s / self.dim)
        return self.tol * masses * np.minimum(smooth, rough)

    def facet_tolerance(self, patch: Patch) -> Floats:
        """That for each hat of a patch."""
        shares = np.where(patch.is_structured, _STRUCTURED_SHARE, 1.0) if self.dim == 3 else 1.0
        return shares * self.quadrature_tolerance(patch.masses)

    def boundary_tolerance(self, masses: Floats) -> Floats:
        """The same for the regional form's boundary terms, of which fewer add up."""
        return _BOUNDARY_FACTOR * self.quadrature_tolerance(masses)

    @property
    def flatness(self) -> float:
        """The aspect ratio from which homogeneity costs less than Gauss rules on facets."""
        return {1: math.inf, 2: 30.0, 3: 11.0}[self.dim]

    def flat_tolerance(self, masses: Floats, widths: Floats) -> Floats:
        """The error that one pair of cells may add to a row of M^−½ K M^−½, for these hats.

        A load on a thin hat raises u there as its width says, and everywhere as its mass does.
        """
        everywhere = np.sqrt(masses / self.radius**self.dim) * self.radius ** (2 * self.s)
        return _FLAT_FACTOR * self.tol / (widths ** (2 * self.s) + _SPREAD_FACTOR * everywhere)

    def rounding_error(self, row_errors: Floats, widths: Floats) -> float:
        """That of solutions, from the norms of the errors in rows of M^−½ K M^−½."""
        return _ROUNDING_FACTOR * float(np.max(row_errors * widths ** (2 * self.s)))

    def _damped_tol(self, growth: float, limit: float) -> float:
        """The errors of a compression oscillate. For small s, the solve does not damp them."""
        return self.tol * min(0.03 * growth**self.s, limit)

    def skeleton_tolerance(self, distances: Any) -> Any:
        """The relative error of a skeleton at these distances, which row sums will inherit."""
        weights = np.minimum(distances / self.radius, 1) ** (2 * self.s)
        farthest = min(_SKELETON_FACTOR * self._damped_tol(150, 1.0), _LOOSEST_SKELETON)
        return np.maximum(farthest * weights, 1e-15)

    def _stored_tol(self, distances: Any) -> Any:
        """Exact row sums spare stored entries r/R of the factor (r/R)^2s."""
        weights = np.minimum(5 * distances / self.radius, 1) ** max(2 * self.s - 1, 0)
        return self._damped_tol(1000, 0.5) * weights

    def basis_tolerance(self, distance: Any) -> float:
        """The relative error of a stored basis that serves from this distance on."""
        return _BASIS_FACTOR * self._stored_tol(distance)

    def tile_tolerance(self, distances: Floats) -> Floats:
        """The norm below which a tile of a coupling at each distance is dropped."""
        return _TILE_FACTOR * self._stored_tol(distances) * distances ** (-2 * self.s)
