"""The table G of a kernel on a `BackgroundGrid`, and the convolution with it.

For linear splines G holds means of K, which keep its sign. For cubic ones its Fourier transform undoes the
splines' own smoothing (the influence function of Hockney and Eastwood), and the error is O(step⁴).
"""

import math
from functools import reduce

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.interpolate import make_interp_spline

from femtaxis.equations.radial import SPHERES, RadialKernel
from femtaxis.support.limits import check_memory

from .grid import BackgroundGrid, spline_weights

_MARGIN = 4  # steps: two cubic splines overlap up to this distance
_BINS = 4  # radial ones, for each step
_WINDOW = np.array([0.5, 1, 1, 1, 0.5])  # over the bins: the mean across one step
_NEAR = 16  # steps. Up to here, and fading out at twice as far, the sum of the table is made exact.
_KNOTS = 0.25  # radians of the longest wave between knots, for which a quintic spline errs by 1e-8
_GRAM = np.array([2416, 2382, 240, 2]) / 5040  # the cosine series of the overlaps of cubic splines
_DIRECT_PRODUCTS = 2_000_000  # up to which a line is summed directly, and keeps the digits of a faint tail
_BYTES_PER_POINT = 64


class GridConvolution:
    """Convolves with the kernel up to the distance ``radius``."""

    def __init__(self, grid: BackgroundGrid, kernel: RadialKernel, radius: float) -> None:
        self._shape, spans = tuple(grid.shape.tolist()), grid.span(radius) + _MARGIN
        # No two points of an open axis are further apart than its length.
        needed = np.where(grid.wraps, spans, np.minimum(spans, grid.shape - 1))
        points = 2 * needed + 1 if grid.degree == 1 else np.where(grid.wraps, 0, spans) + grid.shape
        check_memory(
            _BYTES_PER_POINT * points.prod(),
            f"The kernel {kernel.name} on this mesh",
            "Give it a shorter reach.",
        )
        self._padded, self._taps = _padded(grid, needed), None
        if grid.degree == 1:
            table = _means(grid, kernel, radius, offsets := _offsets(needed))
            if table.ndim == 1 and not grid.wraps[0] and len(table) * grid.shape[0] < _DIRECT_PRODUCTS:
                self._taps = table
        else:
            larger = _padded(grid, spans)
            offsets = _offsets(needed)
            offsets = [np.arange(n) if w else o for n, w, o in zip(larger, grid.wraps, offsets, strict=True)]
            whole = fft.irfftn(_influence(grid, kernel, radius, larger), larger)
            table = whole[np.ix_(*(o % n for o, n in zip(offsets, larger, strict=True)))]
        places = np.ravel_multi_index(np.ix_(*offsets), self._padded, mode="wrap")
        wrapped = np.bincount(places.ravel(), table.ravel(), math.prod(self._padded))
        self._spectrum = fft.rfftn(wrapped.reshape(self._padded)).real.copy()

    @property
    def is_direct(self) -> bool:
        """Whether each value has its own relative accuracy, and not that of the largest."""
        return self._taps is not None

    def __call__(self, loads: NDArray) -> NDArray:
        if self._taps is not None:
            return np.convolve(loads, self._taps)[len(self._taps) // 2 :][: len(loads)]
        # Axis by axis, which spares the transforms of rows that are only padding.
        others = list(enumerate(zip(self._shape[:-1], self._padded, strict=False)))
        waves = fft.rfft(loads.reshape(self._shape), self._padded[-1])
        for axis, (_, padded) in others:
            waves = fft.fft(waves, padded, axis, overwrite_x=True)
        waves *= self._spectrum
        for axis, (count, _) in others:
            waves = fft.ifft(waves, axis=axis, overwrite_x=True)[(slice(None),) * axis + (slice(count),)]
        return fft.irfft(waves, self._padded[-1])[..., : self._shape[-1]].ravel()


def _padded(grid: BackgroundGrid, spans: NDArray) -> tuple[int, ...]:
    sizes = zip(grid.shape.tolist(), spans.astype(int).tolist(), grid.wraps, strict=True)
    return tuple(count if wraps else fft.next_fast_len(count + span, True) for count, span, wraps in sizes)


def _offsets(spans: NDArray) -> list[NDArray]:
    return [np.arange(-span, span + 1) for span in spans.astype(int)]


def _lengths(factors: list[NDArray], vectors: NDArray) -> NDArray:
    """Return |Σ_a factor_a vector_a| for each choice of the factors."""
    axes = np.ix_(*factors)
    return np.sqrt(sum(sum(a * v for a, v in zip(axes, column, strict=True)) ** 2 for column in vectors.T))


def _means(grid: BackgroundGrid, kernel: RadialKernel, radius: float, offsets: list[NDArray]) -> NDArray:
    """Return the mean of K over a shell, one step thick, through each offset."""
    dim, width = len(offsets), grid.spacing / _BINS
    count = math.ceil(radius / width) + 2 * len(_WINDOW)

    def smoothed(r: NDArray, weights: NDArray) -> NDArray:
        bins, shares = spline_weights(r / width, 1)
        return np.convolve(
            np.bincount(bins.ravel(), (shares * weights[:, None]).ravel(), count + 1), _WINDOW, "same"
        )

    r, weights = kernel.shells(dim, radius, width)
    # Two Gauss points in each bin give the volumes exactly.
    even = width * (np.arange(count)[:, None] + 0.5 + np.array([-1, 1]) / math.sqrt(12)).ravel()
    profile = smoothed(r, weights) / smoothed(even, SPHERES[dim] * even ** (dim - 1) * width / 2)

    def at(distances: NDArray) -> NDArray:
        return np.interp(distances / width, np.arange(count + 1), profile, right=0)

    def nearness(distances: NDArray) -> NDArray:
        s = np.clip(2 - distances / (_NEAR * grid.spacing), 0, 1)
        return s * s * (3 - 2 * s)

    near = _lengths(_offsets(grid.span(min(2 * _NEAR * grid.spacing, radius + 2 * grid.spacing))), grid.steps)
    amounts, shares = abs(np.linalg.det(grid.steps)) * at(near), nearness(near)
    defect = (weights @ nearness(r) - (shares * amounts).sum()) / ((shares**2 * np.abs(amounts)).sum() or 1)
    table = at(distances := _lengths(offsets, grid.steps))
    return table + max(defect, -1) * nearness(distances) * np.abs(table)


def _influence(grid: BackgroundGrid, kernel: RadialKernel, radius: float, shape: tuple[int, ...]) -> NDArray:
    """Return the real transform of G for cubic splines, on a periodic grid of this shape."""
    dim, volume = len(shape), abs(np.linalg.det(grid.steps))
    angles = [2 * math.pi * f for f in (*map(fft.fftfreq, shape[:-1]), fft.rfftfreq(shape[-1]))]
    splines = [np.sinc(a / (2 * math.pi)) ** 4 for a in angles]
    if dim == 1:  # where the reach may be thousands of steps
        r, weights = kernel.shells(1, radius, grid.spacing)
        indices, shares = spline_weights(r / grid.spacing, 3)
        spread = np.bincount(indices.ravel() % shape[0], (shares * weights[:, None]).ravel(), shape[0])
        transform = fft.rfft(spread).real / splines[0]
    else:
        wavenumbers = _lengths(angles, np.linalg.inv(grid.steps).T)
        knots = _KNOTS / radius * np.arange(-3, math.ceil(wavenumbers.max() * radius / _KNOTS) + 4)
        transform = make_interp_spline(knots, kernel.transform(dim, np.abs(knots), radius), k=5)(wavenumbers)
    overlaps = [np.cos(np.outer(a, np.arange(4))) @ _GRAM for a in angles]
    # The shortest waves are mostly aliases, and would ring far from a wall. The rest lose O(step⁸).
    filters = [(1 - np.sin(a / 2) ** 8) ** 2 for a in angles]
    factors = [
        f * (spline / overlap) ** 2 for f, spline, overlap in zip(filters, splines, overlaps, strict=True)
    ]
    return transform * reduce(np.multiply.outer, factors) / volume
