"""Lubich's convolution quadrature for the Caputo derivative.

BDF k has the generating polynomial δ(ξ) = (1 − ξ) p(ξ), and the quadrature's weights are the
coefficients of (δ(ξ)/τ)^α. We apply m = ⌈α⌉ of the factors 1 − ξ to the data, as backward
differences, so that with w = u − u0 − t·du0

    ∂ₜ^α u(tₙ) ≈ τ^−α Σⱼ cⱼ ∇^m wⁿ⁻ʲ,      Σ cⱼ ξʲ = (1 − ξ)^(α−m) p(ξ)^α.

This is the same sum, but it does not cancel: in terms of w it would lose a factor n^α.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from dolfinx_fraclap._arrays import Floats

# The coefficients of p^α fall geometrically, and are below rounding from here on.
_SMOOTH_TERMS = 80


@dataclass(frozen=True)
class Scheme:
    """A backward differentiation formula with the correction of its first steps.

    Attributes:
        order: k.
        corrections: With g the right-hand side less K (u0 + t·du0), step n adds
            corrections[ℓ][n − 1] · τ^ℓ g^(ℓ)(0). Without that, the order would be 1.
    """

    order: int
    corrections: tuple[tuple[float, ...], ...]

    def factor(self) -> Floats:
        """The coefficients of p(ξ) = δ(ξ)/(1 − ξ)."""
        in_differences = Polynomial(1 / np.arange(1, self.order + 1))
        return in_differences(Polynomial([1, -1])).coef.astype(float)


SCHEMES = {
    "bdf1": Scheme(1, ()),
    "bdf2": Scheme(2, ((1 / 2,),)),
}


def weights(scheme: Scheme, alpha: float, count: int) -> Floats:
    """The first `count` of the cⱼ."""
    j = np.arange(1, count)
    binomials = np.cumprod(np.r_[1.0, (j - 1 - (alpha - math.ceil(alpha))) / j])
    return np.convolve(binomials, _power_series(scheme.factor(), alpha))[:count]


def memory_length(scheme: Scheme, alpha: float) -> float:
    """How many past differences the sum holds. That is finite for α = 1 and 2."""
    return round(alpha) * (scheme.order - 1) if alpha == round(alpha) else math.inf


def _power_series(p: Floats, alpha: float) -> Floats:
    """The coefficients of q = p^α, from p q′ = α p′ q."""
    q = [p[0] ** alpha]
    for n in range(1, _SMOOTH_TERMS):
        terms = ((alpha * k - (n - k)) * p[k] * q[n - k] for k in range(1, min(n + 1, len(p))))
        q.append(sum(terms) / (n * p[0]))
    return np.array(q)
