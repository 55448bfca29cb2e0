"""How the tolerance on solutions is shared out among the approximations.

An error E in the matrix changes a solution by about ‖M⁻¹E‖/λ₁, where M is the mass matrix and
λ₁ ≥ R^(−2s) the smallest eigenvalue, with R the radius of the ball as large as the domain. The
entries at distance r weigh r^(−2s) in a row of M⁻¹K. So they need the relative accuracy
tol·(r/R)^2s, which is far more than tol for neighbours on a fine mesh.

The factors below turn such estimates into errors a few times under `tol`. They are measured:
``benchmarks/accuracy.py`` prints the worst error over all right-hand sides.
"""

from dataclasses import dataclass

import numpy as np

from dolfinx_fraclap._arrays import Floats

# By dimension. The estimate of a term is sharp in 1D, and averages over directions beyond.
_SERIES_FACTOR = {1: 0.5, 2: 6.0, 3: 20.0}
# For the effect of quadrature errors on the smoothest and on the roughest solutions.
_SMOOTH_FACTOR, _ROUGH_FACTOR = 0.25, 0.005


@dataclass(frozen=True)
class Accuracy:
    """The operator to approximate, and how well.

    Attributes:
        dim: The dimension of the domain.
        s: The order of the operator.
        tol: The tolerance on solutions.
        radius: The radius of the ball with the volume of the domain.
    """

    dim: int
    s: float
    tol: float
    radius: float

    @property
    def series_degree(self) -> int:
        """The degree from which a series costs more than quadrature of the same entry."""
        return {1: 20, 2: 14, 3: 12}[self.dim]

    @property
    def series_tolerance(self) -> float:
        """The relative size of the terms to neglect in a series, at the distance `radius`."""
        return _SERIES_FACTOR[self.dim] * self.tol

    def quadrature_tolerance(self, masses: Floats) -> Floats:
        """The error that one pair of facets may add to the entries of hats with these masses."""
        smooth = _SMOOTH_FACTOR * self.radius ** (-2 * self.s)
        rough = _ROUGH_FACTOR * masses ** (-2 * self.s / self.dim)
        return self.tol * masses * np.minimum(smooth, rough)
