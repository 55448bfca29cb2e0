"""The memory of a fractional derivative: Σ_{j≥1} cⱼ vⁿ⁻ʲ over the past differences v."""

import numpy as np

from dolfinx_fraclap._arrays import Floats
from dolfinx_fraclap._kernels.convolution import Scheme, memory_length, weights

_PAGE = 64  # vectors


class DirectHistory:
    """Keeps every past vector that has a weight, in pages so that growing copies nothing."""

    def __init__(self, scheme: Scheme, alpha: float, size: int) -> None:
        self._scheme, self._alpha, self._size = scheme, alpha, size
        self._length = memory_length(scheme, alpha)
        self._weights = np.empty(0)
        self._pages: list[Floats] = []
        self._count = 0

    def append(self, vector: Floats) -> None:
        if self._count == self._length:
            if self._count:
                page = self._pages[0]
                page[: self._count] = np.vstack([page[1 : self._count], vector])
            return
        if self._count % _PAGE == 0:
            self._pages.append(np.empty((_PAGE, self._size)))
        self._pages[-1][self._count % _PAGE] = vector
        self._count += 1

    def weighted_sum(self) -> Floats:
        """The sum for the step after the last vector."""
        if len(self._weights) <= self._count:
            self._weights = weights(self._scheme, self._alpha, 2 * self._count + _PAGE)
        oldest_first = self._weights[self._count : 0 : -1].copy()
        total = np.zeros(self._size)
        for number, page in enumerate(self._pages):
            part = oldest_first[number * _PAGE : (number + 1) * _PAGE]
            total += part @ page[: len(part)]
        return total
