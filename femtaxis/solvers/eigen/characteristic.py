"""The rightmost roots of det(A + Σ_k B_k exp(−λ τ_k) − λ E) = 0, for a stack of small dense problems.

There are infinitely many. Those in a window of the plane, a few 1/τ wide, are close to eigenvalues of a
matrix in which each delay is a short chain of linear equations (the Legendre tau method of Ito and Teglas
1986), and Newton's method takes them from there. The first windows lie on the real axis. Nyquist's argument
places the others: right of a line, a root needs either a loop gain of at least 1 through the longest delay,
or a root of the problem without that delay nearby. So the cost does not grow with the length of a delay.
"""

import math
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from femtaxis.support.arrays import without_elliptic

_LINKS = 6  # of a chain. It gives exp(−s) to 3e-4 up to |s| = 4.5.
_REACH, _STRIDE = 4.5, 4.0  # of a window, along the imaginary axis and between two on the real one, times τ
_FARTHEST = 10  # strides: beyond exp(±40) the delayed terms are round-off, or all else is
_SPARE = 2  # guesses that are refined in each window beyond those asked for, since a chain adds false ones
_MOST_STEPS, _TOLERANCE = 12, 1e-9  # of Newton's method. The step that meets this leaves only round-off.
_SAME = 1e-6  # of a root's scale: two windows that agree so well have found the same root
_FREQUENCIES, _NEAR_FREQUENCIES, _POLES = 16, 12, 10  # samples of the gain: far, near, and at resonances
_NEAR_STEP = 0.4  # of a window's reach: the other delays make the gain swing, with periods from 1.4 up
_ZOOMS = 3  # on a hump of the gain, each by a factor of 3
_MARGIN = 0.05  # on ln(gain) where it is only estimated, or has many humps
_TIE = 1e-9  # of ln(gain). The roots of a short wave with a delayed flux differ by less.
_LOW_FIRST = 1e-11  # of its frequency, a root is ranked further left: so round-off decides no tie
_EXACT_SIZE = 4  # up to which a spectral radius is cheap
_PATIENCE, _MOST_WINDOWS = 3, 400  # windows in a row that show nothing new, for each delay; and in all
_SWEPT, _SWEPT_SIZE = 20, 12  # windows side by side, for up to so many unknowns: with more they are costly
_INSTANT = 1e-9  # τ |B|: so short a delay changes a root by less than round-off changes its chain
_LARGEST_EXPONENT = 200.0  # keeps products of the exponentials finite
MISSING = complex(-math.inf)  #: stands for a root that does not exist


@dataclass(frozen=True)
class DelayMatrices:
    """E y' = A y + Σ_k B_k y(t − τ_k). E is the identity, but with zeros for the ``algebraic`` unknowns."""

    present: NDArray  #: A, as (problems, m, m)
    past: NDArray  #: B, as (delays, problems, m, m)
    lags: NDArray  #: τ, ascending
    algebraic: NDArray

    def __getitem__(self, problems: NDArray) -> "DelayMatrices":
        return replace(self, present=self.present[problems], past=self.past[:, problems])

    def at(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """Return the characteristic matrix and its derivative at (problems, k) points."""
        factors, mass = decay(np.multiply.outer(self.lags, points)), np.diag(1.0 * ~self.algebraic)
        terms = factors[..., None, None] * self.past[:, :, None]
        matrix = self.present[:, None] + terms.sum(axis=0) - points[..., None, None] * mass
        return matrix, -(self.lags[:, None, None, None, None] * terms).sum(axis=0) - mass


def decay(exponents: NDArray) -> NDArray:
    """Return exp(−exponents), short of overflow."""
    return np.exp(-exponents + np.minimum(exponents.real + _LARGEST_EXPONENT, 0))


def characteristic_roots(
    matrices: DelayMatrices, count: int, sure: int = 1, line: float = math.inf
) -> NDArray:
    """Return (problems, count) roots with Im λ ≥ 0, by falling real part, and filled up with `MISSING`.

    None is left out among the first ``sure``, nor right of the ``line``. The rest are the next that were met.
    """
    if len(matrices.lags) and ((flags := _are_instant(matrices)) != flags[0]).any():
        roots = np.empty((len(flags), count), complex)
        for chosen in ((flags == kind).all(axis=1) for kind in np.unique(flags, axis=0)):
            roots[chosen] = characteristic_roots(matrices[chosen], count, sure, line)
        return roots
    matrices = _essential(matrices)
    if not len(matrices.lags):
        values = np.linalg.eigvals(without_elliptic(matrices.present, matrices.algebraic)).astype(complex)
        return _ranked(np.where(values.imag >= 0, values, MISSING), count)
    with np.errstate(all="ignore"):
        search = _Windows(matrices, count, sure, line)
        search.cover_real_axis()
        if len(matrices.lags) > 1 and len(matrices.algebraic) <= _SWEPT_SIZE:
            search.cover_low_frequencies()
        search.cover_frequencies()
    return search.roots


def null_vectors(matrices: DelayMatrices, roots: NDArray) -> NDArray:
    """Return (problems, k, m) vectors for (problems, k) roots. The copies of a double root get two."""
    matrix, slope = matrices.at(roots)
    vectors = _random_vectors(matrix.shape[:-1])
    for _ in range(2):
        vectors = _solved(matrix, slope @ vectors)
        vectors /= np.linalg.norm(vectors, axis=-2, keepdims=True)
    return vectors[..., 0]


def with_conjugates(roots: NDArray, count: int) -> NDArray:
    """Return the first ``count`` along the last axis, of the roots and their conjugates."""
    return _ranked(np.concatenate([roots, np.where(roots.imag > 0, roots.conj(), MISSING)], axis=-1), count)


class _Windows:
    def __init__(self, matrices: DelayMatrices, count: int, sure: int, line: float) -> None:
        self._matrices, self._lag, self._sure, self._line = matrices, matrices.lags[-1], sure, line
        self._inner = replace(matrices, past=matrices.past[:-1], lags=matrices.lags[:-1])
        self.roots = np.full((len(matrices.present), count), MISSING)

    def cover_real_axis(self) -> None:
        everyone, stride = np.arange(len(self.roots)), _STRIDE / self._lag
        chosen, centre = everyone, 0.0
        for _ in range(_FARTHEST):
            first = self._open(chosen, np.full(len(chosen), centre))
            is_found = np.abs(first - self.roots[chosen, 0]) * self._lag < _SAME * (1 + np.abs(first))
            if not len(chosen := chosen[(first.real > centre + 0.75 * stride) & ~is_found]):
                break
            centre += stride
        for centre in -stride * np.arange(1, _FARTHEST + 1):
            if not len(chosen := everyone[self._lines() < centre + 0.25 * stride]):
                break
            self._open(chosen, np.full(len(chosen), centre))

    def cover_low_frequencies(self) -> None:
        """Open each window in which the delays could reach a gain of 1 if they were all in phase.

        Their beats make the true gain too uneven to sample.
        """
        matrices, reach, everyone = self._matrices, _REACH / self._lag, np.arange(len(self.roots))
        present = replace(matrices, past=matrices.past[:0], lags=matrices.lags[:0])
        for frequency in 2 * reach * np.arange(1, _SWEPT + 1):
            lines = self._finite_lines(everyone)
            here = present.at(lines + 1j * (frequency + reach * np.array([-1, 0, 1])))[0]
            loops = np.abs(_solved(here, matrices.past[:, :, None]))
            gains = _spectral_radii(
                (decay(np.multiply.outer(matrices.lags, lines))[..., None, None] * loops).sum(0)
            )
            if len(chosen := everyone[np.log(gains.max(axis=1)) > -_MARGIN]):
                self._open(chosen, lines[chosen, 0] + 1 / self._lag + 1j * frequency)

    def cover_frequencies(self) -> None:
        """Open the window with the highest gain, until none has enough or several have shown nothing new."""
        reach, count = _REACH / self._lag, len(self._matrices.lags)
        poles = characteristic_roots(self._inner, max(len(self._inner.algebraic), _POLES))
        poles = _ranked(np.where(poles.imag > reach / 2, poles, MISSING), _POLES)
        poles = poles[:, np.isfinite(poles).any(axis=0)]
        chosen, opened = np.arange(len(poles)), np.zeros((len(poles), 1))
        patience = np.full(len(poles), _PATIENCE * count)
        frequencies, shifts = self._first_samples(poles.imag)
        for _ in range(_MOST_WINDOWS):
            lines = self._finite_lines(chosen)
            shifts[:, : poles.shape[1]] = np.maximum(shifts[:, : poles.shape[1]], poles[chosen].real - lines)
            shifts[(np.abs(frequencies[..., None] - opened[chosen, None]) < reach).any(axis=2)] = -math.inf
            best = (np.arange(len(chosen)), shifts.argmax(axis=1))
            is_open = (shifts[best] * self._lag > (_TIE if count == 1 else -_MARGIN)) & (patience[chosen] > 0)
            if not len(chosen := chosen[is_open]):
                return
            # The gain overrates how far right a root lies near a pole.
            known = np.hstack([self.roots[:, :1], poles]).real.max(axis=1)[chosen] + 1 / self._lag
            known = np.maximum(known, lines[is_open, 0])
            centres = np.minimum((lines + shifts)[best][is_open], known) + 1j * frequencies[best][is_open]
            before = self._wanted(chosen)
            self._open(chosen, centres)
            has_gained = (self._wanted(chosen) != before).any(axis=1)
            patience[chosen] = np.where(has_gained, _PATIENCE * count, patience[chosen] - 1)
            opened = np.hstack([opened, np.zeros((len(opened), 1))])
            opened[chosen, -1] = centres.imag
            frequencies = frequencies[is_open]
            frequencies[:, -2:] = np.abs(centres.imag[:, None] + np.array([-1.5, 1.5]) * reach)
            frequencies[:, -4:-2] = np.abs(self.roots[chosen, :1].imag + np.array([-1.5, 1.5]) * reach)
            shifts = self._shifts(chosen, frequencies)

    def _first_samples(self, resonances: NDArray) -> tuple[NDArray, NDArray]:
        """Return frequencies and their `_shifts`: resonances, all scales, and the top of the best hump.

        The last four are to be replaced by places beside the best root and the last window.
        """
        matrices, reach, everyone = self._matrices, _REACH / self._lag, np.arange(len(self.roots))
        factors = decay(np.outer(matrices.lags, self._finite_lines(everyone)))
        sizes = (np.abs(matrices.past).sum(axis=3).max(axis=2) * factors).sum(axis=0)
        top = np.maximum(2 * (sizes + np.abs(matrices.present).sum(axis=2).max(axis=1)) / reach, 2)
        far = 1.001 * reach * top[:, None] ** (np.arange(-1, _FREQUENCIES + 1) / _FREQUENCIES)
        near = reach * (1.001 + _NEAR_STEP * np.arange(1, _NEAR_FREQUENCIES * (len(matrices.lags) - 1) + 1))
        frequencies = np.hstack([resonances, far, np.tile(near, (len(far), 1))])
        shifts = self._shifts(everyone, frequencies)
        order = frequencies.argsort(axis=1)
        places, heights = (np.take_along_axis(each, order, axis=1) for each in (frequencies, shifts))
        is_hump = (heights[:, 1:-1] - heights[:, :-2]) * self._lag > _TIE
        humps = np.where(is_hump & (heights[:, 1:-1] >= heights[:, 2:]), heights[:, 1:-1], -math.inf)
        summits, tops = np.zeros((len(far), 5)), np.full((len(far), 5), -math.inf)
        chosen = np.flatnonzero(humps.max(axis=1) * self._lag > -1)
        places, k, rows = places[chosen], humps[chosen].argmax(axis=1) + 1, np.arange(len(chosen))
        for _ in range(_ZOOMS if len(chosen) else 0):
            places = np.linspace(places[rows, k - 1], places[rows, k + 1], 7, axis=1)
            heights = self._shifts(chosen, places[:, 1:-1])
            k = heights.argmax(axis=1) + 1
            summits[chosen, 0], tops[chosen, 0] = places[rows, k], heights.max(axis=1)
        return np.hstack([frequencies, summits]), np.hstack([shifts, tops])

    def _shifts(self, chosen: NDArray, frequencies: NDArray) -> NDArray:
        """Return how far right of the line the gain would let a root lie: ln(gain) / τ."""
        lines = self._finite_lines(chosen)
        loops = _solved(
            self._inner[chosen].at(lines + 1j * frequencies)[0], self._matrices.past[-1, chosen, None]
        )
        return np.log(_spectral_radii(loops)) / self._lag - lines

    def _finite_lines(self, chosen: NDArray) -> NDArray:
        return np.maximum(self._lines()[chosen, None], -_FARTHEST * _STRIDE / self._lag)

    def _lines(self) -> NDArray:
        """Return the real parts from which on roots are wanted. While too few are known, look a stride on."""
        first = self.roots[:, : self._sure].real
        last = first.min(axis=1, where=np.isfinite(first), initial=math.inf)
        lines = np.where(np.isfinite(first[:, -1]), last, last - _STRIDE / self._lag)
        return np.minimum(np.where(np.isfinite(last), lines, -math.inf), self._line)

    def _wanted(self, chosen: NDArray) -> NDArray:
        return np.where(self.roots.real >= self._lines()[:, None], self.roots, 0)[chosen]

    def _open(self, chosen: NDArray, centres: NDArray) -> NDArray:
        """Add the roots near one point of each chosen problem. Return the rightmost guesses."""
        matrices, known = self._matrices[chosen], self.roots[chosen]
        values = centres[:, None] + np.linalg.eigvals(_chained(matrices, centres)).astype(complex)
        is_seen = values.imag >= 0
        if np.iscomplexobj(centres):
            is_seen &= np.abs(values.imag - centres.imag[:, None]) < 2 * _REACH / self._lag
        guesses = _ranked(np.where(is_seen, values, MISSING), known.shape[1] + _SPARE)
        roots = _refined(matrices, guesses)
        scales = _SAME * (np.abs(roots) + _least_scales(matrices)[:, None])
        # A false guess ends on a root too, but on one that has a better guess.
        nearest = np.abs(roots[..., None] - values[:, None]).min(axis=2)
        is_true = np.abs(roots - guesses) <= np.minimum(2 * nearest + scales, 1 / self._lag + scales)
        is_true &= np.abs(roots[..., None] - known[:, None]).min(axis=2) > scales
        is_true &= roots.real * self._lag > -_LARGEST_EXPONENT
        if np.iscomplexobj(centres):
            is_true &= roots.imag > 1 / self._lag
        roots = np.where(is_true, roots.real + 1j * np.abs(roots.imag), MISSING)
        self.roots[chosen] = _ranked(np.hstack([known, roots]), known.shape[1])
        return guesses[:, 0]


def _are_instant(matrices: DelayMatrices) -> NDArray:
    """Tell for (problems, delays) which are too short to matter. None is, in an equation without a rate."""
    sizes = np.abs(matrices.past).max(axis=3, initial=0).transpose(1, 2, 0)
    is_short = matrices.lags * sizes.max(axis=1, initial=0) < _INSTANT
    return (is_short & ~sizes[:, matrices.algebraic].any(axis=1)) | (matrices.lags == 0)


def _essential(matrices: DelayMatrices) -> DelayMatrices:
    """Return the problem without the delays that change no root: the tiny ones, and those in no loop."""
    present, past = matrices.present, matrices.past
    if not len(past):
        return matrices
    is_instant = _are_instant(matrices)[0]
    reaches = present.any(axis=0) | past.any(axis=(0, 1)) | np.eye(present.shape[1], dtype=bool)
    for _ in range(len(reaches).bit_length()):
        reaches = reaches.astype(np.float32) @ reaches > 0
    present, past = (present + past[is_instant].sum(axis=0)) * reaches.T, past * reaches.T
    kept = past.any(axis=(1, 2, 3)) & ~is_instant
    return DelayMatrices(present, past[kept], matrices.lags[kept], matrices.algebraic)


@cache
def _chain() -> tuple[NDArray, NDArray, NDArray]:
    """Return D, b and c such that τ w' = D w + b y makes c · w nearly y(t − τ).

    w holds the Legendre coefficients of y over the last τ. c (s − D)⁻¹ b is a Padé approximant of exp(−s).
    """
    i, j = np.indices((_LINKS, _LINKS))
    ends = np.sqrt(2.0 * np.arange(_LINKS) + 1)
    return np.outer(ends, ends) * (2 * ((i > j) & ((i - j) % 2 == 1)) - 1), ends * (-1) ** j[0], ends


def _chained(matrices: DelayMatrices, centres: NDArray) -> NDArray:
    """Return matrices whose small eigenvalues are the roots less the ``centres``."""
    (inner, entry, end), m = _chain(), len(matrices.algebraic)
    columns = [np.flatnonzero(past.any(axis=(0, 1))) for past in matrices.past]
    size = m + _LINKS * sum(map(len, columns))
    whole, start = np.zeros((len(centres), size, size), centres.dtype), m
    whole[:, :m, :m] = matrices.present - np.multiply.outer(centres, np.diag(1.0 * ~matrices.algebraic))
    for past, lag, used in zip(matrices.past, matrices.lags, columns, strict=True):
        own = slice(start, start := start + _LINKS * len(used))
        weights = np.multiply.outer(decay(centres * lag), end)
        whole[:, :m, own] = (past[:, :, used, None] * weights[:, None, None]).reshape(len(whole), m, -1)
        for k, column in enumerate(used):
            links = slice(own.start + k * _LINKS, own.start + (k + 1) * _LINKS)
            whole[:, links, links], whole[:, links, column] = inner / lag, entry / lag
    return without_elliptic(whole, np.append(matrices.algebraic, np.zeros(size - m, bool)))


def _refined(matrices: DelayMatrices, guesses: NDArray) -> NDArray:
    """Return roots, or NaN. Newton's method as inverse iteration (Unger 1950) is fast at double ones too."""
    problems = np.nonzero(np.isfinite(guesses))[0]
    values = guesses[np.isfinite(guesses)]
    vectors = _random_vectors((len(values), len(matrices.algebraic))).astype(complex)
    least, active = _least_scales(matrices)[problems], np.arange(len(values))
    start, steps = values.copy(), np.zeros(len(values), complex)
    for number in range(_MOST_STEPS):
        matrix, slope = (each[:, 0] for each in matrices[problems[active]].at(values[active, None]))
        for _ in range(1 if number else 3):
            before = vectors[active]
            images = _solved(matrix, slope @ before)
            vectors[active] = images / np.linalg.norm(images, axis=1, keepdims=True)
        steps[active] = 1 / (before.conj() * images).sum(axis=(1, 2))
        values[active] -= steps[active]
        is_moving = np.abs(steps) > _TOLERANCE * (np.abs(values) + least)
        if not len(active := np.flatnonzero(is_moving & (np.abs(values - start) * matrices.lags[-1] < 2))):
            break
    roots = np.full(guesses.shape, math.nan, complex)
    # Round-off keeps a defective root from settling further.
    roots[np.isfinite(guesses)] = np.where(np.abs(steps) < _SAME * (np.abs(values) + least), values, math.nan)
    return roots


def _least_scales(matrices: DelayMatrices) -> NDArray:
    """Return for each problem the size against which a root near zero is measured."""
    return np.minimum(1 / matrices.lags[-1], np.abs(matrices.past).max(axis=(0, 2, 3))) + 1e-300


def _spectral_radii(matrices: NDArray) -> NDArray:
    """Estimate the large ones as (|K¹⁶| / |K⁸|)^(1/8), which costs a tenth of the eigenvalues."""
    used = matrices.any(axis=(0, 1, 2))
    powers, radii = matrices[..., used, :][..., used], np.ones(matrices.shape[:2])
    if powers.shape[-1] <= 1:
        return np.nan_to_num(np.abs(powers).sum(axis=(2, 3)))
    if powers.shape[-1] <= _EXACT_SIZE:
        return np.abs(np.linalg.eigvals(np.nan_to_num(powers, posinf=0, neginf=0))).max(axis=-1)
    for exponent in (1, 1 / 2, 1 / 4, 1 / 8):
        sizes = np.abs(powers).max(axis=(2, 3)) + 1e-300
        powers = powers / sizes[..., None, None]
        powers, radii = powers @ powers, radii * sizes**exponent
    return np.nan_to_num((1 + _MARGIN) * radii * np.abs(powers).max(axis=(2, 3)) ** (1 / 8))


def _solved(matrices: NDArray, rights: NDArray) -> NDArray:
    """Solve also where a matrix is singular to the last digit, as it is on a root."""
    with suppress(np.linalg.LinAlgError):
        return np.linalg.solve(matrices, rights)
    nudges = (np.abs(matrices).sum(axis=-1, keepdims=True) + 1e-80) * np.eye(matrices.shape[-1])
    for share in (1e-15, 1e-13):
        with suppress(np.linalg.LinAlgError):
            return np.linalg.solve(matrices + share * nudges, rights)
    return np.linalg.pinv(matrices) @ rights


def _random_vectors(shape: tuple[int, ...]) -> NDArray:
    """Sines of squares are as good as random, and cheaper."""
    return np.sin(np.arange(1.0, math.prod(shape) + 1) ** 2).reshape(*shape, 1)


def _ranked(roots: NDArray, count: int) -> NDArray:
    filler = np.full((*roots.shape[:-1], max(count - roots.shape[-1], 0)), MISSING)
    roots = np.concatenate([roots, filler], axis=-1)
    order = np.argsort(_LOW_FIRST * np.abs(roots.imag) - roots.real, axis=-1, kind="stable")
    return np.take_along_axis(roots, order[..., :count], axis=-1)
