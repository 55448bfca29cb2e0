"""The numbering of monomials in several variables, and index tables for series in them."""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np

from dolfinx_fraclap._support.arrays import Floats, Indices, offsets_of


class Monomials(NamedTuple):
    """The monomials x^γ up to some degree, by increasing degree.

    The index one past the last stands for a monomial with a negative exponent.

    Attributes:
        exponents: γ, padded to three components.
        degree_starts: The first monomial of each degree, then their number.
        factorials: γ!.
        lowered: The monomials γ − e_k, then γ − 2e_k, for k = 0, 1, 2.
        axes: A k for which γ_k is greatest.
    """

    exponents: Indices
    degree_starts: Indices
    factorials: Floats
    lowered: Indices
    axes: Indices


class Splittings(NamedTuple):
    """For each monomial γ, the pairs of monomials with a + b = γ, from row `starts[γ]` on."""

    starts: Indices
    parts: Indices


@functools.cache
def monomials(dim: int, degree: int) -> Monomials:
    """The monomials in `dim` variables, up to a total degree."""
    powers = itertools.product(*(range(degree + 1 if k < dim else 1) for k in range(3)))
    exponents = np.array(sorted((p for p in powers if sum(p) <= degree), key=sum))
    index = _index_of(exponents)
    steps = np.vstack([np.eye(3, dtype=int), 2 * np.eye(3, dtype=int)])
    return Monomials(
        exponents=exponents,
        degree_starts=offsets_of(np.bincount(exponents.sum(axis=1))).astype(np.uint32),
        factorials=np.array([float(math.prod(map(math.factorial, p))) for p in exponents]),
        lowered=np.ascontiguousarray(index[tuple((exponents[:, None] - steps).T)].T),
        axes=exponents.argmax(axis=1).astype(np.uint8),
    )


@functools.cache
def splittings(dim: int, degree: int, second_degree: int) -> Splittings:
    """The splittings with |b| ≤ second_degree, less those with a part of degree 1.

    Moments of degree 1 vanish about a centroid.
    """
    exponents = monomials(dim, degree).exponents
    degrees = exponents.sum(axis=1)
    wanted = (degrees[:, None] + degrees <= degree) & (degrees <= second_degree)
    parts = np.argwhere(wanted & (degrees[:, None] != 1) & (degrees != 1))
    whole = _index_of(exponents)[tuple(exponents[parts].sum(axis=1).T)]
    starts = offsets_of(np.bincount(whole, minlength=len(exponents)))
    ordered = parts[np.argsort(whole, kind="stable")]
    return Splittings(starts.astype(np.uint32), ordered.astype(np.uint16))


def _index_of(exponents: Indices) -> Indices:
    """A lookup table by exponents, in which −1 and −2 wrap round to "no such monomial"."""
    index = np.full(exponents.max(axis=0) + 3, len(exponents), dtype=np.uint16)
    index[tuple(exponents.T)] = np.arange(len(exponents))
    return index
