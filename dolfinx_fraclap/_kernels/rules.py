"""Quadrature rules on simplices."""

import functools
from typing import NamedTuple

import basix
import numpy as np

from dolfinx_fraclap._arrays import Floats, Indices, offsets_of

MAX_DEGREE = 23


@functools.cache
def simplex_rule(dim: int, degree: int) -> tuple[Floats, Floats]:
    """Barycentric points, and weights that sum to 1, exact for polynomials of this degree."""
    if dim == 0:
        return np.ones((1, 1)), np.ones(1)
    cell = getattr(basix.CellType, ("interval", "triangle", "tetrahedron")[dim - 1])
    kinds = basix.QuadratureType.default, basix.QuadratureType.gauss_jacobi
    rules = (basix.make_quadrature(cell, degree, kind) for kind in kinds)
    points, weights = map(np.asarray, min(rules, key=lambda rule: len(rule[1])))
    return np.column_stack([1 - points.sum(axis=1), points]), weights / weights.sum()


class Rules(NamedTuple):
    """The rules for points, segments and triangles, packed for a kernel.

    Attributes:
        choice: The number of the rule for each dimension and degree.
        starts: Where each rule starts in `nodes`.
        nodes: Rows (u, v, weight), for the point a + u (b − a) + v (c − a) of a simplex abc.
    """

    choice: Indices
    starts: Indices
    nodes: Floats


def _better(dim: int, degree: int) -> int:
    """The next degree, if its rule has at most a tenth more points."""
    count, next_count = (len(simplex_rule(dim, n)[1]) for n in (degree, degree + 1))
    return degree + 1 if next_count <= 1.1 * count else degree


@functools.cache
def packed_rules() -> Rules:
    """Every rule up to `MAX_DEGREE`."""
    choice = np.zeros((3, MAX_DEGREE + 1), dtype=np.uint32)
    rules: list[Floats] = []
    for dim in range(3):
        for degree in range(MAX_DEGREE + 1):
            points, weights = simplex_rule(dim, _better(dim, degree))
            nodes = np.column_stack([points[:, 1:], np.zeros((len(points), 2 - dim)), weights])
            if not rules or not np.array_equal(nodes, rules[-1]):
                rules.append(nodes)
            choice[dim, degree] = len(rules) - 1
    return Rules(choice, offsets_of([len(rule) for rule in rules]), np.vstack(rules))
