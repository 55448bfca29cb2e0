"""Tensor Gauss rules for the Riesz kernel, over many pairs of simplices at once.

A pair waits in the queue of its two rules, so that the lanes of a pack always share them.
"""

from typing import NamedTuple

import numpy as np

from dolfinx_fraclap._arrays import Floats, Indices
from dolfinx_fraclap._kernels import simplices as sx
from dolfinx_fraclap._kernels.jit import inline, routine
from dolfinx_fraclap._kernels.power import exp2_minus, log2
from dolfinx_fraclap._kernels.riesz import RieszKernel
from dolfinx_fraclap._kernels.rules import Rules, packed_rules
from dolfinx_fraclap._kernels.simd import LANES, full, load, store
from dolfinx_fraclap._kernels.simplices import Point, Simplex

# Added to squares that may be zero, before a logarithm or a division.
TINY = 1e-280

# A queued pair is five vectors and a weight: between the first corners, then the edges from them.
_GAP, _FIRST_EDGES, _SECOND_EDGES, _WEIGHT = 0, 3, 9, 15


class Queues(NamedTuple):
    """A queue for each two rules, with the entry of the result that each pair adds to."""

    kernel: RieszKernel
    rules: Rules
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
        pairs=np.zeros((count, count, _WEIGHT + 1, LANES)),
        targets=np.zeros((count, count, LANES), dtype=np.uint32),
        lengths=np.zeros((count, count), dtype=np.uint32),
        nodes=np.zeros((np.diff(rules.starts).max(), 3, LANES)),
    )


@inline
def enqueue(
    work: Queues,
    a: Simplex,
    first: int,
    b: Simplex,
    second: int,
    weight: float,
    means: Floats,
    target: int,
) -> None:
    """Add weight · mean(k; a, b) by these two rules to means[target], at the latest in `finish`."""
    queue, lane = work.pairs[first, second], work.lengths[first, second]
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

    total = full(0.0)
    for i in range(len(outer)):
        x = _node(queue, _FIRST_EDGES, outer[i], 0)
        y = _node(queue, _FIRST_EDGES, outer[i], 1)
        z = _node(queue, _FIRST_EDGES, outer[i], 2)
        for j in range(len(inner)):
            dx = x - load(nodes, 3 * j * LANES)
            dy = y - load(nodes, (3 * j + 1) * LANES)
            dz = z - load(nodes, (3 * j + 2) * LANES)
            square = dx * dx + (dy * dy + (dz * dz + TINY))
            value = exp2_minus(0.5 * kernel.excess * log2(square), kernel.subtracted)
            if kernel.pole:
                value *= square
            total += outer[i, 2] * inner[j, 2] * value

    store(queue, _WEIGHT * LANES, load(queue, _WEIGHT * LANES) * (total / kernel.excess))
    for lane in range(work.lengths[first, second]):
        means[work.targets[first, second, lane]] += queue[_WEIGHT, lane]
    work.lengths[first, second] = 0
