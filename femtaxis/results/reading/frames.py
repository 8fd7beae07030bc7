"""The frames of a run as the summary sees them: scaled, and with the rates that the equations give them."""

from collections.abc import Callable, Sequence
from functools import cached_property, lru_cache

import numpy as np
from numpy.typing import NDArray

from femtaxis.discretize.system import Discretization
from femtaxis.equations.delays import delays_of
from femtaxis.equations.model import lacks_forms, without_forms
from femtaxis.solvers.time.history import History, lagrange_weights

from ..frames import Frames

ENOUGH_FRAMES = 50  # to show the size or the trend of a stretch; each may have to be read from disk
_KEPT_BYTES = 2**28  # of frames in memory
_SCALING_FRAMES = 24  # a rough size is enough for a unit
_FAINT = 1e-2  # of a field's greatest size
_LEAST_SCALE = 1e-6  # of the largest field, so that round-off about zero is not magnified
_ABOVE_ROUND_OFF = 1e-10  # of the largest field


def spaced(numbers: Sequence[int], count: int) -> list[int]:
    """Return up to ``count`` of the numbers, with both ends. Uneven gaps cannot fall in step with a cycle."""
    if len(numbers) <= count:
        return list(numbers)
    shares = np.append(np.arange(count - 1) * (np.sqrt(5) - 1) / 2 % 1, 1)
    return sorted({numbers[round(share * (len(numbers) - 1))] for share in shares})


class _FramesAsHistory(History):
    """The past as cubics through the frames, and as constant before the first one."""

    def __init__(self, times: NDArray, frame: Callable[[int], NDArray]) -> None:
        super().__init__([], np.inf, [])
        self._frame_times, self._frame = times, frame

    def delayed(self, column: int, t: float, lag: float) -> tuple[NDArray | float, float]:
        times = self._frame_times
        time = max(t - lag, times[0])
        first = max(min(int(np.searchsorted(times, time)) - 2, len(times) - 4), 0)
        weights = lagrange_weights(times[first : first + 4].tolist(), time)
        return sum(weight * self._frame(first + k)[:, column] for k, weight in enumerate(weights)), 0.0


class ScaledFrames:
    """``frames[n]`` is (nodes, components), each in units of the greatest size that its field has had.

    A field that has come to stay at a faint level is in units of that level.
    """

    def __init__(self, run: Frames) -> None:
        self.run, self.times, last = run, run.times, run[-1]
        self.space, self.labels = run.grid.space, run.grid.labels()
        self.has_rates = not lacks_forms(run.grid.model)  #: if not, `rate` is that of the typed terms alone
        self.raw = lru_cache(_KEPT_BYTES // last.values.nbytes)(lambda number: run[number].values)
        sizes = np.max(
            [np.abs(self.raw(n)).max(axis=0) for n in spaced(range(len(run)), _SCALING_FRAMES)], axis=0
        )
        for columns in run.grid.columns.values():
            sizes[columns] = sizes[columns].max()
        # A field that rests at zero holds only round-off, but a positive one may grow from any depth.
        floor = np.where(last.values.min(axis=0) > 0, 0, _LEAST_SCALE * sizes.max())
        self.scales = np.maximum(sizes, floor) if sizes.any() else np.ones_like(sizes)
        self.scales = np.where(self._stays_faint(), np.abs(last.values).max(axis=0), self.scales)

    def _stays_faint(self) -> NDArray:
        """Tell which scalars have fallen far and then stopped falling, at more than round-off."""
        last, times = self.run[-1], self.times
        before, size = (np.abs(self.raw(n)).max(axis=0) for n in (len(times) - 2, len(times) - 1))
        is_scalar = np.ones(len(size), dtype=bool)
        for field in self.run.grid.model.vectors:
            is_scalar[self.run.grid.columns[field]] = False
        is_real = (last.values.min(axis=0) > 0) | (size > _ABOVE_ROUND_OFF * self.scales.max())
        is_level = np.abs(size - before) * (times[-1] - times[0]) < size * (times[-1] - times[-2])
        return is_scalar & is_real & is_level & (size < _FAINT * self.scales)

    def __getitem__(self, number: int) -> NDArray:
        return self.raw(number) / self.scales

    def ripple(self, number: int) -> NDArray:
        """Return a frame less its mean on each separate piece of the domain."""
        values, pieces = self[number], self.space.pieces
        means = np.array([np.bincount(pieces, column) for column in values.T]) / np.bincount(pieces)
        return values - means.T[pieces]

    def spread(self, number: int) -> NDArray:
        """Return how far each component is from uniform."""
        return np.ptp(self.ripple(number), axis=0)

    def movement(self, numbers: Sequence[int]) -> NDArray:
        """Return the most that each component changes at any node over some frames."""
        low = high = self[numbers[0]]
        for number in spaced(numbers, 4 * ENOUGH_FRAMES):
            values = self[number]
            low, high = np.minimum(low, values), np.maximum(high, values)
        return (high - low).max(axis=0)

    @cached_property
    def system(self) -> Discretization:
        model = self.run.grid.model if self.has_rates else without_forms(self.run.grid.model)
        return Discretization(model, self.space.domain, self.space.order, self.run.record.scheme)

    @cached_property
    def _remembering(self) -> Discretization:
        system = self.system
        if not delays_of(system.form):
            return system
        return system.remembering(_FramesAsHistory(self.times, lambda n: self.raw(n)[system.layout.order]))

    @cached_property
    def evolving(self) -> NDArray:
        """Which (nodes, components) have a time derivative in their equation."""
        return self.system.unpack(self.system.mass.evolving)

    def weighted(self, values: NDArray) -> NDArray:
        """Return M y, with the mass matrix of the run's scheme."""
        return self.system.unpack(self.system.mass.scalar @ values[self.system.layout.order])

    def rate(self, time: float, values: NDArray, at_rest: bool = False) -> NDArray:
        """Return M y' for scaled values, where they are `evolving`.

        Delays read the earlier frames or, ``at_rest``, these same values.
        """
        system = self.system if at_rest else self._remembering
        rate = system.rate(time, system.pack(values * self.scales))
        return self.system.unpack(rate) * self.evolving / self.scales
