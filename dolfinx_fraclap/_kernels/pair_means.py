"""Means of the Riesz kernel over pairs of segments or triangles, at any distance.

Touching pairs are reduced to pairs of faces, and pairs too close for a Gauss rule are bisected.
What remains waits in a queue for its pair of rules, so that the lanes of a pack always share them.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_fraclap._arrays import Floats, Indices
from dolfinx_fraclap._kernels import simplices as sx
from dolfinx_fraclap._kernels.jit import inline, routine
from dolfinx_fraclap._kernels.power import exp2_minus, log2, rough_log2
from dolfinx_fraclap._kernels.riesz import Reduction, RieszKernel, reduction
from dolfinx_fraclap._kernels.rules import MAX_DEGREE, Rules, packed_rules
from dolfinx_fraclap._kernels.simd import LANES, full, load, store
from dolfinx_fraclap._kernels.simplices import Point, Simplex

_MIN_DEGREE = 3
_MIN_BITS, _MAX_BITS = 10.0, 50.0
_MAX_DEPTH = 256
_TINY = 1e-300

# A queued pair is five vectors and a weight: between the first corners, then the edges from them.
_GAP, _FIRST_EDGES, _SECOND_EDGES, _WEIGHT = 0, 3, 9, 15


class Integrator(NamedTuple):
    """The tables and the work space for pairs of simplices of dimension `dim`. One to a thread."""

    dim: int
    kernel: RieszKernel
    reduction: Reduction
    rules: Rules
    queues: Floats
    targets: Indices
    lengths: Indices
    nodes: Floats
    stack: Floats


def make_integrator(kernel: RieszKernel, dim: int) -> Integrator:
    """An integrator with empty queues."""
    rules = packed_rules()
    count = rules.choice[dim, -1] + 1
    return Integrator(
        dim=dim,
        kernel=kernel,
        reduction=reduction(kernel, dim),
        rules=rules,
        queues=np.zeros((count, count, _WEIGHT + 1, LANES)),
        targets=np.zeros((count, count, LANES), dtype=np.int64),
        lengths=np.zeros((count, count), dtype=np.int64),
        nodes=np.zeros((np.diff(rules.starts).max(), 3, LANES)),
        stack=np.zeros((_MAX_DEPTH, 19)),
    )


@inline
def add_mean(
    work: Integrator,
    a: Simplex,
    b: Simplex,
    weight: float,
    log_error: float,
    means: Floats,
    target: int,
) -> None:
    """Add weight · mean(k; a, b) to the flat entry `target` of `means`, by the next `finish`.

    The error of the mean is about 2^log_error.
    """
    a, b = sx.relative_to(a, a[0]), sx.relative_to(b, a[0])
    first, second = _degrees(work, a, work.dim, b, work.dim, log_error)
    if max(first, second) <= MAX_DEGREE:
        _enqueue(work, a, work.dim, first, b, work.dim, second, weight, means, target)
    else:
        _add_close_mean(work, a, b, weight, log_error, means, target)


@routine
def finish(work: Integrator, means: Floats) -> None:
    """Integrate all the pairs that still wait."""
    for first in range(len(work.lengths)):
        for second in range(len(work.lengths)):
            if work.lengths[first, second]:
                _integrate_queue(work, first, second, means)


@inline
def _degrees(
    work: Integrator, a: Simplex, a_dim: int, b: Simplex, b_dim: int, log_error: float
) -> tuple[int, int]:
    """The degree of the rule that each simplex needs."""
    a_centre, b_centre = sx.centroid(a, a_dim), sx.centroid(b, b_dim)
    a, b = sx.relative_to(a, a_centre), sx.relative_to(b, b_centre)
    forth, back = sx.minus(b_centre, a_centre), sx.minus(a_centre, b_centre)
    square = sx.dot(forth, forth) + _TINY
    bits = 0.5 * (work.kernel.pole + work.kernel.excess) * rough_log2(square) - log_error
    bits = min(max(bits, _MIN_BITS), _MAX_BITS)
    return (
        _degree(sx.square_radius(a), square, sx.extent(b, back), bits),
        _degree(sx.square_radius(b), square, sx.extent(a, forth), bits),
    )


@inline
def _degree(square_radius: float, square_distance: float, approach: float, bits: float) -> int:
    """A rule of degree n errs by ρ^−(n+1), for the Bernstein ellipse ρ clear of the other simplex.

    If that simplex stays z radii from the centre, then ρ = z + √(z² − 1), and ρ² ≈ 4z² − 2.3.
    """
    if square_radius == 0.0:
        return _MIN_DEGREE
    clearance = max(square_distance - approach, 0.0)
    z_square = clearance / square_distance * clearance / square_radius
    if z_square < 1.2:
        return 2 * MAX_DEGREE
    return max(int(2 * bits / rough_log2(4 * z_square - 2.3)), _MIN_DEGREE)


@routine
def _add_close_mean(
    work: Integrator,
    a: Simplex,
    b: Simplex,
    weight: float,
    log_error: float,
    means: Floats,
    target: int,
) -> None:
    # Corners are matched by position, so the two sides of a slit touch as well.
    shared = 0
    for i in range(work.dim + 1):
        for j in range(shared, work.dim + 1):
            if sx.square_distance(a[i], b[j]) == 0.0:
                a, b = _swapped(a, i, shared), _swapped(b, j, shared)
                shared += 1
                break

    terms = work.reduction
    for term in range(terms.starts[shared], terms.starts[shared + 1]):
        a_mask, b_mask = terms.faces[term, 0], terms.faces[term, 1]
        (p, p_dim), (q, q_dim) = _face(a, a_mask), _face(b, b_mask)
        share = weight * terms.weights[term]
        if not a_mask & b_mask & ((1 << shared) - 1):
            _add_disjoint_mean(work, p, p_dim, q, q_dim, share, log_error, means, target)
        elif work.kernel.pole == 0:
            means[target] += share
        else:
            apart = sx.square_distance(sx.centroid(p, p_dim), sx.centroid(q, q_dim))
            means[target] += share * (apart + sx.variance(p, p_dim) + sx.variance(q, q_dim))


@routine
def _swapped(simplex: Simplex, i: int, j: int) -> Simplex:
    def corner(k: int) -> Point:
        return simplex[j if k == i else i if k == j else k]

    return corner(0), corner(1), corner(2)


@routine
def _face(simplex: Simplex, mask: int) -> tuple[Simplex, int]:
    """The face with the corners in a bit mask, and its dimension."""
    if mask == 7:
        return simplex, 2
    low = 0 if mask & 1 else 1 if mask & 2 else 2
    high = 2 if mask & 4 else 1 if mask & 2 else 0
    return (simplex[low], simplex[high], simplex[low]), int(low != high)


@routine
def _add_disjoint_mean(
    work: Integrator,
    a: Simplex,
    a_dim: int,
    b: Simplex,
    b_dim: int,
    weight: float,
    log_error: float,
    means: Floats,
    target: int,
) -> None:
    """Bisect the larger simplex until Gauss rules will do."""
    beta = work.kernel.pole + work.kernel.excess
    depth, share = 0, 1.0
    while True:
        first, second = _degrees(work, a, a_dim, b, b_dim, log_error)
        if max(first, second) > MAX_DEGREE:
            a_size, b_size = sx.variance(a, a_dim), sx.variance(b, b_dim)
            # Simplices that overlap, as at a hanging node, end here.
            negligible = rough_log2(share) + 0.5 * beta * rough_log2(a_size + b_size) < log_error
            if not negligible and depth < _MAX_DEPTH:
                share *= 0.5
                other_a, other_b = a, b
                if a_size > b_size:
                    a, other_a = sx.bisect(a, a_dim)
                else:
                    b, other_b = sx.bisect(b, b_dim)
                sx.write_simplex(work.stack[depth], 0, other_a)
                sx.write_simplex(work.stack[depth], 9, other_b)
                work.stack[depth, 18] = share
                depth += 1
                continue
            first, second = _MIN_DEGREE, _MIN_DEGREE + 2  # unequal, so that no nodes coincide
        _enqueue(work, a, a_dim, first, b, b_dim, second, weight * share, means, target)
        if depth == 0:
            return
        depth -= 1
        a, b = sx.read_simplex(work.stack[depth], 0), sx.read_simplex(work.stack[depth], 9)
        share = work.stack[depth, 18]


@inline
def _enqueue(
    work: Integrator,
    a: Simplex,
    a_dim: int,
    a_degree: int,
    b: Simplex,
    b_dim: int,
    b_degree: int,
    weight: float,
    means: Floats,
    target: int,
) -> None:
    first, second = work.rules.choice[a_dim, a_degree], work.rules.choice[b_dim, b_degree]
    queue, lane = work.queues[first, second], np.uint64(work.lengths[first, second])
    _put(queue, _GAP, lane, sx.minus(a[0], b[0]))
    _put(queue, _FIRST_EDGES, lane, sx.minus(a[1], a[0]))
    _put(queue, _FIRST_EDGES + 3, lane, sx.minus(a[2], a[0]))
    _put(queue, _SECOND_EDGES, lane, sx.minus(b[1], b[0]))
    _put(queue, _SECOND_EDGES + 3, lane, sx.minus(b[2], b[0]))
    queue[_WEIGHT, lane] = weight
    work.targets[first, second, lane] = target
    work.lengths[first, second] += 1
    if lane == LANES - 1:
        _integrate_queue(work, first, second, means)


@inline
def _put(queue: Floats, field: int, lane: np.uint64, vector: Point) -> None:
    queue[field, lane], queue[field + 1, lane], queue[field + 2, lane] = vector


@inline
def _node(queue: Floats, edges: int, node: Floats, k: int) -> Floats:
    """Coordinate k of a quadrature node, from the first corner of its simplex."""
    first, second = load(queue, (edges + k) * LANES), load(queue, (edges + 3 + k) * LANES)
    return node[0] * first + node[1] * second


@routine
def _integrate_queue(work: Integrator, first: int, second: int, means: Floats) -> None:
    queue, rules, kernel, nodes = work.queues[first, second], work.rules, work.kernel, work.nodes
    outer = rules.nodes[rules.starts[first] : rules.starts[first + 1]]
    inner = rules.nodes[rules.starts[second] : rules.starts[second + 1]]
    for j in range(len(inner)):
        for k in range(3):
            position = _node(queue, _SECOND_EDGES, inner[j], k) - load(queue, (_GAP + k) * LANES)
            store(nodes, (3 * j + k) * LANES, position)

    total = full(0.0)
    for i in range(len(outer)):
        x = _node(queue, _FIRST_EDGES, outer[i], 0)
        y = _node(queue, _FIRST_EDGES, outer[i], 1)
        z = _node(queue, _FIRST_EDGES, outer[i], 2)
        for j in range(len(inner)):
            dx = x - load(nodes, 3 * j * LANES)
            dy = y - load(nodes, (3 * j + 1) * LANES)
            dz = z - load(nodes, (3 * j + 2) * LANES)
            square = dx * dx + (dy * dy + (dz * dz + _TINY))
            value = exp2_minus(0.5 * kernel.excess * log2(square), kernel.subtracted)
            if kernel.pole:
                value *= square
            total += outer[i, 2] * inner[j, 2] * value

    store(queue, _WEIGHT * LANES, load(queue, _WEIGHT * LANES) * (total / kernel.excess))
    for lane in range(work.lengths[first, second]):
        means[work.targets[first, second, lane]] += queue[_WEIGHT, lane]
    work.lengths[first, second] = 0
