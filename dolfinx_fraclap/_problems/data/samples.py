"""A callable's values on pieces of cells, and the pieces on which they are not smooth."""

from typing import NamedTuple

import numpy as np

from dolfinx_fraclap._problems.data.pieces import Pieces, Rule, Witnesses
from dolfinx_fraclap._support.arrays import Flags, Floats, Indices

# By dimension: the share of a function's variation in a piece that a fit may miss, if it is smooth.
_SMOOTH = {1: 0.01, 2: 0.02, 3: 0.06}
# For smooth functions, the fit is about so much worse by a corner than at the rule's points.
_EXTRAPOLATION = 12.0


class Probes(NamedTuple):
    """Points by some corners of some pieces. No rule samples there, and sources often sit there.

    Attributes:
        pieces: The piece of each, in increasing order.
        points: Where in it.
        x: Their coordinates, with shape (3, n).
        fit: For each, the factors of its piece's samples in the best polynomial's value there.
        weights: The volume of its piece, times the relevance there.
    """

    pieces: Indices
    points: Floats
    x: Floats
    fit: Floats
    weights: Floats

    @classmethod
    def by_corners(cls, rule: Rule, pieces: Pieces, probed: Flags, gap: float) -> "Probes":
        """Those for flags (piece, corner)."""
        (owners, corners), near = np.nonzero(probed), rule.near_corners(gap)
        x = (pieces.corners @ near.T)[:, probed]
        weights = pieces.volumes[owners] * (pieces.relevance @ near.T)[probed]
        return cls(owners, near[corners], x, rule.fit(near).T[corners], weights)


class Samples:
    """A function at the rule's points in each piece, and at the probes.

    Attributes:
        values: Those at the rule's points, as (piece, point).
        masses: For each piece, the integral of the function's absolute value.
        doubts: For each piece, by how much two rules disagree on the integral.
    """

    def __init__(
        self, rule: Rule, pieces: Pieces, probes: Probes, values: Floats, probed: Floats
    ) -> None:
        self._rule, self._pieces, self._probes, self._probed = rule, pieces, probes, probed
        self.values, corners = values, pieces.relevance.shape[1]
        self._weights = pieces.volumes * (pieces.relevance @ np.full(corners, 1 / corners))
        self.masses = self._weights * (np.abs(values) @ rule.weights)
        spare = rule.null.shape[1]
        self._misfits = np.abs(values @ rule.null) @ np.full(spare, spare**-0.5)
        self.doubts = self._weights * self._misfits
        self._smooth = _SMOOTH[corners - 1]

    def moments(self) -> Floats:
        """The integrals of the products with the hats of each piece's own corners."""
        return (self.values @ self._rule.moments) * self._pieces.volumes[:, None]

    def rough(self, tolerance: float, inherited: Witnesses | None) -> Witnesses:
        """Witnesses in each piece whose integral may err by more than this."""
        rule, probes, values = self._rule, self._probes, self.values
        misses = self._probed - np.einsum("ij,ij->i", values.take(probes.pieces, 0), probes.fit)
        found = Witnesses(probes.pieces, probes.points, self._probed)
        found = self._unexplained(found, misses, probes.weights, tolerance)
        if inherited is not None and len(inherited.pieces):
            found = found.joined(self.unexplained(inherited, tolerance))

        (suspects,) = np.nonzero(self.doubts > tolerance)
        if len(suspects):
            suspects = suspects[self._misfits[suspects] > self._smooth * self._spread(suspects)]
        if not len(suspects):
            return found
        rows = values[suspects]
        worst = np.abs(rows - rows.mean(axis=1, keepdims=True)).argmax(axis=1)
        return found.joined(Witnesses(suspects, rule.points[worst], values[suspects, worst]))

    def unexplained(self, others: Witnesses, tolerance: float, margin: float = 1.0) -> Witnesses:
        """Those of some other samples that show their piece to be rough, by this margin."""
        pieces, rows = self._pieces, self.values[others.pieces]
        misses = others.values - np.einsum("ij,ji->i", rows, self._rule.fit(others.points))
        relevance = np.einsum("ij,ij->i", pieces.relevance[others.pieces], others.points)
        weights = pieces.volumes[others.pieces] * relevance
        return self._unexplained(others, misses / margin, weights, tolerance)

    def _unexplained(
        self, others: Witnesses, misses: Floats, weights: Floats, tolerance: float
    ) -> Witnesses:
        misfits = np.abs(misses) / _EXTRAPOLATION
        (suspects,) = np.nonzero(misfits * weights > tolerance)
        if len(suspects):
            is_rough = misfits[suspects] > self._smooth * self._spread(others.pieces[suspects])
            suspects = suspects[is_rough & np.isfinite(misfits[suspects])]
        return others.where(suspects)

    def _spread(self, pieces: Indices) -> Floats:
        """The mean distance of these pieces' samples from their mean."""
        rows, weights = self.values.take(pieces, 0), self._rule.weights
        return np.abs(rows - (rows @ weights)[:, None]) @ weights
