"""Caputo derivatives by backward differences on decaying modes: for any steps and any orders.

With a constant step this is Lubich's method. If an order exceeds 1, the modes are those of
v = u′ − du0. Those of w = u − u0 − t·du0, which lower orders need, are then (v − z)/x.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np

from dolfinx_fraclap._simd.jit import kernel
from dolfinx_fraclap._support.arrays import Floats
from dolfinx_fraclap._support.errors import checked_integer, checked_number
from dolfinx_fraclap._time.bdf import amplification, derivative_weights, difference_weights
from dolfinx_fraclap._time.convolution import Scheme, derivative_of_time
from dolfinx_fraclap._time.modes import MOST_MODES, Window
from dolfinx_fraclap._time.orders import Orders
from dolfinx_fraclap._time.saved import damage_named, exactly
from dolfinx_fraclap._time.start import CorrectedStart

# Steps that grow fast amplify errors. Beyond this factor in a row, they take a lower order.
_MOST_AMPLIFICATION = 8.0


class _Step(NamedTuple):
    """The next one. A new row of the memory is `own` times q′, plus `past` times the old ones."""

    time: float
    lengths: list[float]
    weights: Floats
    amplified: float
    window: Window
    rows: Floats
    own: Floats
    past: Floats
    gains: Floats
    of_w: float
    of_du0: float
    predicted: Floats


class ModalDerivative(CorrectedStart):
    """See `modes` for its memory.

    Args:
        scheme: The backward differentiation formula.
        orders: Those of the derivative.
        dt: The step, if it is constant. Other steps start at the first order, and raise it.
        initial_values: u0, and for an order above 1 du0.
    """

    def __init__(
        self, scheme: Scheme, orders: Orders, dt: float | None, initial_values: list[Floats]
    ) -> None:
        super().__init__(
            scheme if dt else replace(scheme, corrections=()), dt or 1.0, initial_values
        )
        self._orders, self._is_even, self._is_second = orders, bool(dt), len(initial_values) > 1
        self._u, self._time, self._amplified = initial_values[0].copy(), 0.0, 1.0
        # The last steps, the newest first, and the change of u in each.
        self._lengths = [dt] * scheme.order if dt else []
        self._changes = np.tile(self.ramp(1) - self._u, (scheme.order, 1))
        self._window, self._rows = Window(0, 0), np.zeros((scheme.order, 2, len(self._u)))
        self.load_rows = (len(initial_values),)

    @property
    def time(self) -> float:
        return self._time

    @property
    def next_time(self) -> float:
        return self._step.time

    @property
    def shift(self) -> float:
        step = self._step
        return float(step.gains @ step.own * step.weights[0] ** (1 + self._is_second) + step.of_w)

    def growth(self, last: int) -> int:
        return 0

    def prepare(self, time: float, length: float) -> None:
        lengths, order = [length, *self._lengths], min(len(self._lengths) + 1, self._scheme.order)
        while (amplified := self._amplified * amplification(lengths[:order])) > _MOST_AMPLIFICATION:
            order -= 1
        weights, orders = derivative_weights(lengths[:order]), self._orders.at(time)
        window, rows = self._window, self._rows
        if self._orders.has_memory and (window := window.covering(time, length)) != self._window:
            rows = self._window.moved(rows, window, self._past_ws() if self._is_second else None)
        own = np.r_[1 / (weights[0] + np.r_[0, window.rates]), 1.0]
        by_slot = np.zeros(len(rows))
        by_slot[self._slots()[:order]] = -weights[1:]
        past = np.outer(by_slot, np.r_[own[:-1], 0.0])

        # Extrapolating from much shorter steps would be a wild guess.
        degree = min(order, self.steps) if length < 3 * lengths[min(1, len(lengths) - 1)] else 0
        highest = difference_weights(lengths[: degree + 1])[-1]
        predicted = -(highest[1:] / highest[0]) @ self._changes[:degree]
        factors = self._gains(window, orders, time)
        self._step = _Step(
            time, lengths, weights, max(amplified, 1), window, rows, own, past, *factors, predicted
        )

    def prediction(self) -> Floats:
        return self._u + self._step.predicted

    def memory(self) -> Floats:
        step = self._step
        total = (step.past * step.gains).ravel() @ step.rows.reshape(step.past.size, len(self._u))
        total += step.gains @ step.own * self._slope(step.predicted)
        if step.of_w or step.of_du0:
            total += step.of_w * self._w(self.prediction(), step.time) + step.of_du0 * self._du0
        return total

    def derivatives(self, change: Floats) -> tuple[Floats, float] | None:
        """For the order k, rows of τ^j times the derivative j of u, up to k + 1. Then the factor
        that makes the last one τ times the formula's error. None if there are too few steps."""
        step, order = self._step, len(self._step.weights) - 1
        if self.steps < order:
            return None
        changes = np.vstack([step.predicted + change, self._changes[:order]])
        ages = np.cumsum(step.lengths[:order]) / step.lengths[0]
        weights = difference_weights(step.lengths[: order + 1])
        return weights @ changes, float(ages.prod()) / math.factorial(order + 1)

    def advance(self, change: Floats) -> None:
        step, count = self._step, self._scheme.order
        total = step.predicted + change
        _renew(step.rows, self._slots()[-1], step.own, step.past, self._slope(total))
        self._u, self._changes = self._u + total, np.vstack([total, self._changes[: count - 1]])
        self._window, self._rows, self._lengths = step.window, step.rows, step.lengths[:count]
        self._time, self._amplified, self.steps = step.time, step.amplified, self.steps + 1

    def state(self) -> tuple[dict[str, Any], list[Floats]]:
        modes = {"time": self._time, "lengths": self._lengths, "window": list(self._window)}
        header = {"steps": self.steps, "modes": modes | {"amplified": self._amplified}}
        rows = (row for slot in self._slots() for row in self._rows[slot])
        return header, [*self._start_vectors(), self._u, *self._changes, *rows]

    def restored(self, header: dict[str, Any], vectors: Iterator[Floats]) -> Self:
        count, first = self._scheme.order, len(self._start_vectors())
        with damage_named():
            steps, saved = checked_integer("steps", header["steps"], 0, 2**53), header["modes"]
            time = checked_number("time", saved["time"], 0, ends="[)")
            amplified = checked_number("amplified", saved["amplified"], 1, 8, ends="[]")
            lengths = [
                checked_number("a length", x, 0, time or math.inf, ends="(]")
                for x in saved["lengths"]
            ]
            low, high = (checked_integer("window", x, -1400, 1400) for x in saved["window"])
            checked_integer("the number of modes", high - low, 0, MOST_MODES)
            expected = count if self._is_even else min(steps, count)
            if len(lengths) != expected or (low < high) != (self._orders.has_memory and steps > 0):
                raise ValueError("its steps and modes do not fit each other")
        vectors = exactly(first + 1 + count * (high - low + 3), vectors)
        other = self._copy_with_start(steps, [x.copy() for x in itertools.islice(vectors, first)])
        other._u = next(vectors).copy()
        other._changes = np.array([*itertools.islice(vectors, count)])
        other._rows = np.empty((count, high - low + 2, len(self._u)))
        for vector, (slot, row) in zip(
            vectors, itertools.product(other._slots(), range(high - low + 2)), strict=True
        ):
            other._rows[slot, row] = vector
        other._time, other._lengths, other._amplified = time, lengths, amplified
        other._window = Window(low, high)
        return other

    @property
    def _value(self) -> Floats:
        return self._u

    @property
    def _du0(self) -> Floats:
        return self._initial_levels[1] / self._dt

    def _slots(self) -> list[int]:
        """Where the rows of the last steps lie, the newest first."""
        return [(self.steps - age) % self._scheme.order for age in range(self._scheme.order)]

    def _w(self, u: Floats, time: float) -> Floats:
        return u - self._initial_levels[0] - time * self._du0

    def _past_ws(self) -> Floats:
        """w, in the slots of the rows."""
        ws, u, time = np.zeros_like(self._changes), self._u, self._time
        for slot, change, length in zip(self._slots(), self._changes, self._lengths, strict=False):
            ws[slot], u, time = self._w(u, time), u - change, time - length
        return ws

    def _slope(self, change: Floats) -> Floats:
        """q′, if u changes by this much in the next step."""
        step = self._step
        sums = step.weights.cumsum()[:-1]
        slope = sums[0] * change + sums[1:] @ self._changes[: len(sums) - 1]
        if not self._is_second:
            return slope
        return sums[0] * (slope - self._du0 - step.past[:, 0] @ step.rows[:, 0])

    def _gains(
        self, window: Window, orders: dict[float, float], time: float
    ) -> tuple[Floats, float, float]:
        """The factors in the derivative: of each row, of w, and of du0."""
        gains, of_w, of_du0 = np.zeros(window.high - window.low + 2), 0.0, 0.0
        for order, factor in orders.items():
            own = factor * _window_gains(window, order - (order > 1))
            if order > 1 or not self._is_second:
                gains += own
                continue
            per_rate = own[1:-1] / window.rates
            gains[1:-1] -= per_rate
            gains[0] += own[-1] + per_rate.sum()
            of_w += own[0]
            ramp = time ** (1 - order) / math.gamma(2 - order)
            if self._is_even:
                ramp = self._dt ** (1 - order) * derivative_of_time(
                    self._scheme, order, self.steps + 1
                )
            of_du0 += factor * ramp
        return gains, of_w, of_du0


_window_gains = functools.lru_cache(maxsize=256)(Window.gains)


@kernel
def _renew(rows: Floats, slot: int, own: Floats, past: Floats, slope: Floats) -> None:
    """Put the new rows in the place of the oldest."""
    for row in range(rows.shape[1]):
        new, factor, kept = rows[slot, row], own[row], past[slot, row]
        for i in range(len(slope)):
            new[i] = factor * slope[i] + kept * new[i]
        for other in range(len(rows)):
            if other != slot:
                old, kept = rows[other, row], past[other, row]
                for i in range(len(slope)):
                    new[i] += kept * old[i]
