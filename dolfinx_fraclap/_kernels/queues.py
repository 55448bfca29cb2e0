"""Tensor Gauss rules for the Riesz kernel, over many pairs of simplices at once.

A pair waits in the queue of its two rules, so that the lanes of a pack always share them. It
costs one true power, of a typical distance. The kernel at its nodes follows from a Padé
approximant about that distance, whose degree grows with the order of the rules.
"""

import functools
from typing import NamedTuple

import numpy as np

from dolfinx_fraclap._arrays import Floats, Indices
from dolfinx_fraclap._kernels import simplices as sx
from dolfinx_fraclap._kernels.jit import inline, routine
from dolfinx_fraclap._kernels.power import exp2_minus, log2, pade_coefficients, rational
from dolfinx_fraclap._kernels.riesz import RieszKernel
from dolfinx_fraclap._kernels.rules import MAX_SEGMENT_ORDER, Rules, packed_rules
from dolfinx_fraclap._kernels.simd import LANES, full, load, store
from dolfinx_fraclap._kernels.simplices import Point, Simplex

# A queued pair is five vectors, between the first corners and then along the edges from them,
# the square of its typical distance, and a weight.
_GAP, _FIRST_EDGES, _SECOND_EDGES, _TYPICAL, _WEIGHT = 0, 3, 9, 15, 16


class Queues(NamedTuple):
    """A queue for each two rules, with the entry of the result that each pair adds to."""

    kernel: RieszKernel
    rules: Rules
    approximants: Floats
    pairs: Floats
    targets: Indices
    lengths: Indices
    nodes: Floats


def empty_queues(kernel: RieszKernel, dim: int) -> Queues:
    """Queues for simplices of up to this dimension."""
    rules = packed_rules()
    count = rules.choice[dim, -1] + 1
    return Queues(
        kernel=kernel,
        rules=rules,
        approximants=_approximants(kernel.excess),
        pairs=np.zeros((count, count, _WEIGHT + 1, LANES)),
        targets=np.zeros((count, count, LANES), dtype=np.uint32),
        lengths=np.zeros((count, count), dtype=np.uint32),
        nodes=np.zeros((np.diff(rules.starts).max(), 3, LANES)),
    )


@functools.lru_cache(maxsize=8)
def _approximants(excess: float) -> Floats:
    """r^excess − 1 as a rational function of r², for each degree."""
    table = np.zeros((MAX_SEGMENT_ORDER, MAX_SEGMENT_ORDER, 2))
    for degree in range(len(table)):
        table[degree, : degree + 1] = pade_coefficients(excess / 2, degree)
    return table


@inline
def enqueue(
    work: Queues,
    a: Simplex,
    first: int,
    b: Simplex,
    second: int,
    typical: float,
    weight: float,
    means: Floats,
    target: int,
) -> None:
    """Add weight · mean(k; a, b) by these two rules to means[target], at the latest in `finish`.

    `typical` is about the product of the least and the greatest distance between a and b.
    """
    queue, lane = work.pairs[first, second], work.lengths[first, second]
    _put(queue, _GAP, lane, sx.minus(a[0], b[0]))
    _put(queue, _FIRST_EDGES, lane, sx.minus(a[1], a[0]))
    _put(queue, _FIRST_EDGES + 3, lane, sx.minus(a[2], a[0]))
    _put(queue, _SECOND_EDGES, lane, sx.minus(b[1], b[0]))
    _put(queue, _SECOND_EDGES + 3, lane, sx.minus(b[2], b[0]))
    queue[_TYPICAL, lane], queue[_WEIGHT, lane] = typical, weight
    work.targets[first, second, lane] = target
    work.lengths[first, second] += 1
    if lane == LANES - 1:
        _integrate_queue(work, first, second, means)


@routine
def finish(work: Queues, means: Floats) -> None:
    """Integrate all the pairs that still wait."""
    for first in range(len(work.lengths)):
        for second in range(len(work.lengths)):
            if work.lengths[first, second]:
                _integrate_queue(work, first, second, means)


@inline
def _put(queue: Floats, field: int, lane: int, vector: Point) -> None:
    queue[field, lane], queue[field + 1, lane], queue[field + 2, lane] = vector


@inline
def _node(queue: Floats, edges: int, node: Floats, k: int) -> Floats:
    """Coordinate k of a quadrature node, from the first corner of its simplex."""
    first, second = load(queue, (edges + k) * LANES), load(queue, (edges + 3 + k) * LANES)
    return node[0] * first + node[1] * second


@routine
def _integrate_queue(work: Queues, first: int, second: int, means: Floats) -> None:
    queue, rules, kernel, nodes = work.pairs[first, second], work.rules, work.kernel, work.nodes
    outer = rules.nodes[rules.starts[first] : rules.starts[first + 1]]
    inner = rules.nodes[rules.starts[second] : rules.starts[second + 1]]
    for j in range(len(inner)):
        for k in range(3):
            position = _node(queue, _SECOND_EDGES, inner[j], k) - load(queue, (_GAP + k) * LANES)
            store(nodes, (3 * j + k) * LANES, position)

    degree = int(0.75 * max(rules.orders[first], rules.orders[second])) + 1
    approximant = work.approximants[degree, : degree + 1]
    typical = load(queue, _TYPICAL * LANES)
    exponent, inverse = 0.5 * kernel.excess * log2(typical), 1.0 / typical
    power = exp2_minus(exponent, 0.0)
    offset = exp2_minus(exponent, kernel.subtracted) / power

    total = full(0.0)
    for i in range(len(outer)):
        x = _node(queue, _FIRST_EDGES, outer[i], 0)
        y = _node(queue, _FIRST_EDGES, outer[i], 1)
        z = _node(queue, _FIRST_EDGES, outer[i], 2)
        row = full(0.0)
        for j in range(len(inner)):
            dx = x - load(nodes, 3 * j * LANES)
            dy = y - load(nodes, (3 * j + 1) * LANES)
            dz = z - load(nodes, (3 * j + 2) * LANES)
            square = dx * dx + dy * dy + dz * dz
            value = rational(square * inverse, approximant) + offset
            if kernel.pole:
                value *= square
            row += inner[j, 2] * value
        total += outer[i, 2] * row

    store(queue, _WEIGHT * LANES, load(queue, _WEIGHT * LANES) * total * power / kernel.excess)
    for lane in range(work.lengths[first, second]):
        means[work.targets[first, second, lane]] += queue[_WEIGHT, lane]
    work.lengths[first, second] = 0
