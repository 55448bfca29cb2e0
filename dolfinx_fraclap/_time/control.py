"""Choosing steps so that the relative error is about rtol.

A step's error is taken to repeat for as long as the solution remembers it: since the start, or for
some of the solution's own time scales. Right after the start or a jump in the data, a solution like
t^α looks the same at every scale, so no first step is accurate. Its error fades like 1/t, however.
So steps begin far below the first time that is shown, with a tolerance that tightens on the way.
"""

import math
from dataclasses import asdict, dataclass, field, replace
from typing import Any, NamedTuple, Protocol

import numpy as np

from dolfinx_fraclap._support.arrays import Floats
from dolfinx_fraclap._support.errors import ConvergenceError, checked_number
from dolfinx_fraclap._time.saved import damage_named

# By the scheme's order: the growth of a step that keeps it stable, and the share of the estimate
# that counts. As measured, that leaves true errors of one to four times rtol.
_GROWTH = {1: 2.0, 2: 2.0, 3: 1.5, 4: 1.25}
_TRUE_SHARE = {1: 0.25, 2: 0.065, 3: 0.08, 4: 0.08}
_AIM, _MOST_SHRINKING = 0.6, 0.2
# Lengths come from a scale with so many to a factor of two, so that rounding seldom changes one.
_GRID = 16
SHORTEST = 2e-13  # step, as a share of the time
# The first time shown, as a share of the end: if u changes from its own size, and from zero.
_FIRST_SHOWN, _FIRST_SHOWN_FROM_ZERO = 1e-10, 1e-4
# The size that errors are relative to falls no faster than this power of the time.
_FADING = 2.5
# Nor do they matter below these shares: of the largest field, and of a source that is to come.
_OF_OTHER_FIELDS, _OF_THE_COMING_SOURCE = 1e-8, 1e-3


class Trial(NamedTuple):
    """What a step showed, with an entry for each field.

    Attributes:
        sizes: The L² norm of the new solution.
        errors: That of the error which the step adds.
        spans: The number of such steps in the time over which the solution changes.
        load: The size of the source.
    """

    sizes: Floats
    errors: Floats
    spans: Floats
    load: float


class Forecast(NamedTuple):
    """What samples of the source tell.

    Attributes:
        times: Those of the samples.
        sizes: The source's there.
        stops: The times at which it changes abruptly.
    """

    times: Floats
    sizes: Floats
    stops: Floats


class Stepper(Protocol):
    """What takes the steps."""

    @property
    def time(self) -> float: ...

    def attempt(self, time: float, length: float) -> None:
        """Solve for the step that ends at this time, and change nothing."""

    def trial(self) -> Trial: ...

    def accept(self) -> None: ...

    def forecast(self, end: float) -> Forecast: ...


@dataclass(frozen=True)
class Progress:
    """All that the controller remembers.

    Attributes:
        length: That of the next step, or 0 before the first.
        origin: The time of the start, or of the last jump.
        shown: The first time after that at which the solution is accurate.
        ratio: The last step's error, as a share of that allowed.
        forced: How many of the shortest steps were just taken in spite of their errors.
        load: The greatest size of the source so far, or −1 if u did not start from zero.
        scales: The size that each field's errors are relative to.
    """

    length: float = 0.0
    origin: float = 0.0
    shown: float = 0.0
    ratio: float = 0.0
    forced: float = 0.0
    load: float = 0.0
    scales: list[float] = field(default_factory=list)


class Controller:
    """It gets the same numbers on every rank, and so takes the same decisions.

    Args:
        rtol: The relative error to aim at.
        order: That of the scheme.
        alphas: The order in time of each field, which tells how much it oscillates.
        sizes: Those of the initial values.
        is_delicate: Whether very short steps leave much rounding, as they do in a pressure.
    """

    def __init__(
        self, rtol: float, order: int, alphas: Floats, sizes: Floats, is_delicate: bool
    ) -> None:
        self._rtol, self._order, waves = rtol, order, np.maximum(alphas, 1)
        # For how many of its time scales a field remembers an error: a wave does until it fades.
        self._memories = 20 / np.maximum(abs(np.cos(np.pi / waves)), 1e-100)
        # As measured, the same estimate means more error in a wave, in growth from zero, and in a
        # decay that is almost exponential.
        in_waves = np.minimum(1 + 70 * (waves - 1), (3 if order == 4 else 6) * waves**2)
        in_decay = np.maximum(in_waves, np.interp(alphas, [0.9, 1.0], [1.0, 1.8]))
        self._wariness = np.where(sizes, in_decay, 1.5 * in_waves)
        self._first_shown = (
            _FIRST_SHOWN if sizes.all() and not is_delicate else _FIRST_SHOWN_FROM_ZERO
        )
        self.progress = Progress(load=-float(sizes.any()), scales=sizes.tolist())

    def advance(self, stepper: Stepper, end: float) -> None:
        """Step to the next time at which the solution is accurate, and not beyond `end`."""
        if not self.progress.length:
            shown = self._first_shown * (end if end < math.inf else 1.0)
            self.progress = replace(self.progress, length=0.1 * self._rtol * shown, shown=shown)
        forecast = stepper.forecast(end)
        self._step(stepper, end, forecast)
        while stepper.time < min(self.progress.shown, end):
            self._step(stepper, end, forecast)

    def state(self) -> dict[str, Any]:
        return asdict(self.progress)

    def checked_progress(self, state: Any) -> Progress:
        """The inverse of `state`."""
        with damage_named():
            numbers = {
                name: checked_number(name, state[name], -(name == "load"), ends="[)")
                for name in self.state().keys() - {"scales"}
            }
            scales = [checked_number("scales", x, 0, ends="[)") for x in state["scales"]]
            if len(scales) != len(self._memories):
                raise ValueError("it has the wrong number of scales")
        return Progress(**numbers, scales=scales)

    def _step(self, stepper: Stepper, end: float, forecast: Forecast) -> None:
        now, wanted, growth = stepper.time, self.progress.length, _GROWTH[self._order]
        stops = forecast.stops[(forecast.stops > now * (1 + 1e-9)) & (forecast.stops < end)]
        stop, shortest = float(stops.min(initial=end)), max(SHORTEST * now, 1e-100)
        while True:
            length = max(2 ** (math.floor(_GRID * math.log2(wanted) + 1e-9) / _GRID), shortest)
            # Two equal steps reach a stop, and not a long one and a tiny one.
            time = stop if now + length >= stop else now + min(length, (stop - now) / 2)
            is_last_chance, length = length <= shortest, time - now
            try:
                stepper.attempt(time, length)
            except ConvergenceError as error:
                if is_last_chance:
                    raise self._stuck(now, f" The last attempt said: {error}") from error
                wanted, growth = length / 4, 1.0
                continue
            progress = self._after(stepper.trial(), now, time, forecast)
            factor = (_AIM / (progress.ratio or 1e-100)) ** (1 / self._order)
            if progress.ratio <= 1 or is_last_chance:
                break
            wanted, growth = length * max(factor, _MOST_SHRINKING), 1.0

        if not progress.ratio <= 1:
            # The solution is smooth up to a jump in the data, but not up to a blow-up.
            if (
                self.progress.ratio > 0.01 and now >= self.progress.shown
            ) or self.progress.forced > 10:
                raise self._stuck(now, "")
            shown = now + 10 * length / self._rtol
            progress = replace(progress, origin=now, shown=shown, forced=self.progress.forced + 1)
        stepper.accept()
        self.progress = replace(progress, length=length * min(max(factor, 0.5), growth))

    def _after(self, trial: Trial, now: float, time: float, forecast: Forecast) -> Progress:
        """The progress if this step is taken."""
        before, age = self.progress, time - self.progress.origin
        fading = ((now - before.origin) / age) ** _FADING
        scales = np.maximum(trial.sizes, fading * np.array(before.scales))
        allowed = self._rtol * np.maximum(scales, _OF_OTHER_FIELDS * scales.max())
        slack, load = max((before.shown - before.origin) / age, 1.0), before.load
        if load >= 0:
            load = max(load, trial.load)
            coming = forecast.sizes[forecast.times > time].max(initial=0)
            slack *= min(max(_OF_THE_COMING_SOURCE * coming / (load or 1e-100), 1.0), 1e100)
        repeats = np.minimum(age / (time - now), self._memories * trial.spans)
        # Errors do not fade with the solution. So the faster that does, the more they count.
        falls = np.log((np.array(before.scales) + 1e-300) / (scales + 1e-300))
        falls = np.maximum(falls / -math.log(fading or 1e-300) * _FADING, 1.0)
        errors = _TRUE_SHARE[self._order] * trial.errors * repeats * falls**1.5 * self._wariness
        ratio = float(np.max(errors / slack / np.where(allowed > 0, allowed, 1.0)))
        ratio = ratio if math.isfinite(ratio) else 1e100
        forced = before.forced * (time < before.shown)
        return replace(before, ratio=ratio, forced=forced, load=load, scales=scales.tolist())

    def _stuck(self, time: float, detail: str) -> ConvergenceError:
        return ConvergenceError(
            f"The solution blows up near t = {time:.8g}, or the data is singular there: the step "
            f"has shrunk to nothing, and the L² norm is {max(self.progress.scales):.3g}. End the "
            f"run earlier, or check f and local.{detail}"
        )
