"""Periodic solutions of M y' = F(t, y) with a periodic F, as fixed points of the map over one period.

Newton's method solves (I − Φ) δ = y(T) − y(0) by GMRES, where Φ is the monodromy operator. That is never
formed: a product with it is one sweep of the linearised equations through the solution's own steps.
"""

import math
from collections.abc import Sequence
from functools import cached_property
from typing import Any, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, gmres

from ..time.radau import STAGE_TOLERANCE, Collocation, Solve, Step, highest_terms, roughness
from .stationary import field_maxima, filled

ROUGHNESS = 2e-4  #: of a step, relative. It then errs by about 1e-7.
SHORTEST_STEP = 1e-5  #: of the period: a faster transient after a switch is damped, and not resolved
MOST_STEPS = 20_000
_FAILED_STEP = 1e-12  # of the period: a solution that needs a shorter step blows up
_SIGNED_FLOOR = 1e-3  # of the largest field: one that is elliptic or changes its sign may be all round-off
_TOLERANCE, _PERIODIC = 1e-8, 1e-11  # relative: of Newton's step, and of a misfit that needs none
_SAFETY = 0.1  # on an estimate of Newton's next step
_RUN_TOLERANCE = 1e-6  # of the stages, in a run that only leads towards the periodic state
_MOST_NEWTON_STEPS = 15
_GMRES = {"rtol": 1e-4, "restart": 60, "maxiter": 2}
_PRODUCTS = 1e-6  # the accuracy of those within GMRES
_LONGEST_CHANGE = 2  # of a field, in one of Newton's steps
_EXTINCT, _COLLAPSE = 1e-5, 1e-2  # a field that falls below these shares of its first and last size is zero
_SLOW, _NEAR = 0.05, 0.1  # of each field: a run's change in a period, and its distance from Newton's result
_PULL = 3e-3  # of a field: so far the mesh may slide a pattern in a period
_TRACE, _FASTER = 1e-6, 1.001  # of a field, and the factor by which that must outgrow the field to invade
_KEPT_ENTRIES = 1e8  # of the Jacobians along a solution; any others are assembled anew in each sweep


class Forced(Protocol):
    """y has ``width`` components at each node. Both methods take a time for each row of ``stages``."""

    width: int
    is_elliptic: NDArray  #: by component
    mass: Any
    collocation: Collocation

    def rates(self, times: NDArray, stages: NDArray) -> NDArray: ...

    def jacobians(self, times: NDArray, stages: NDArray) -> Sequence[Any]: ...

    def factor(self, t: float, y: NDArray, shifts: NDArray) -> list[Solve]:
        """Return a solver of J − shift·M for each shift."""

    def preconditioner(self, path: "Path") -> Solve:
        """Return a rough inverse of I − Φ."""

    def slides(self, y: NDArray, steps: Sequence[Step]) -> NDArray:
        """Return as columns the ways in which y can shift and still be a solution."""


class Path(NamedTuple):
    """One period from ``start``, with the (stages, unknowns) values in each step."""

    start: NDArray
    steps: list[Step]
    stages: list[NDArray]

    @property
    def end(self) -> NDArray:
        return self.stages[-1][-1]

    @property
    def period(self) -> float:
        return self.steps[-1].stop - self.steps[0].start


class LongStepError(ArithmeticError):
    """The linearised equations change too much within the step number ``args[0]``."""


class LinearizedFlow:
    """Φ, along a path. ``weights`` make the unknowns comparable, and only those ``kept`` are disturbed."""

    def __init__(
        self, problem: Forced, path: Path, weights: NDArray, tolerance: float, kept: NDArray | None = None
    ) -> None:
        self._problem, self._path, self._weights, self._tolerance = problem, path, weights[:, None], tolerance
        self._kept = None if kept is None else lambda residual: kept[:, None]

    def __call__(self, columns: NDArray, rough: list[NDArray] | None = None) -> tuple[NDArray, float]:
        """Return the columns after a period, as an array and the logarithm of a factor on it.

        ``rough`` receives the weighted `highest_terms` of each step, and the values that it ends at.
        """
        logarithm = 0.0
        for k in range(len(self._path.steps)):
            stages = self._stages(k, columns)
            if rough is not None:
                rough.append(self._weights * [*highest_terms(columns, stages), stages[-1]])
            size = float(np.abs(self._weights * stages[-1]).max()) or 1.0
            columns, logarithm = stages[-1] / size, logarithm + math.log(size)
        return columns, logarithm

    def _stages(self, k: int, columns: NDArray) -> NDArray:
        step, base = self._path.steps[k], self._path.stages[k]
        jacobians = self._jacobians[k] or self._problem.jacobians(step.times, base)
        least = np.abs(self._weights * columns).max(axis=0) + 1e-300
        stages = self._problem.collocation.stages(
            step,
            columns,
            lambda stages: np.array([j @ v for j, v in zip(jacobians, stages, strict=True)]),
            lambda _, shifts: self._problem.factor(
                step.start + step.length / 2, base[1:3].mean(axis=0), shifts
            ),
            lambda change, _: float((np.abs(self._weights * change).max(axis=(0, 1)) / least).max()),
            self._kept,
            self._tolerance,
        )
        if stages is None:
            raise LongStepError(k)
        return stages

    @cached_property
    def _jacobians(self) -> list[list[Any]]:
        kept: list[list[Any]] = []
        entries, last = 0, None
        for step, stages in zip(self._path.steps, self._path.stages, strict=True):
            kept.append([])
            for matrix in self._problem.jacobians(step.times, stages) if entries < _KEPT_ENTRIES else ():
                if not _is_same(matrix, last):
                    last, entries = matrix, entries + getattr(matrix, "nnz", 100 * matrix.shape[0])
                kept[-1].append(last)
        return kept


def one_period(
    problem: Forced, steps: Sequence[Step], y: NDArray, near: Path | None = None,
    tolerance: float = STAGE_TOLERANCE,
) -> Path | None:  # fmt: skip
    """Return the solution from y, with steps halved as its accuracy needs, or None if it blows up.

    The iterations start from the stages of a solution that is ``near``.
    """
    known = {}
    if near is not None:
        starts = [near.start, *(stages[-1] for stages in near.stages)]
        known = dict(zip(near.steps, zip(starts, near.stages, strict=False), strict=True))
    path, waiting, period = Path(y, [], []), list(reversed(steps)), steps[-1].stop - steps[0].start
    moving = problem.mass.diagonal() > 0
    while waiting:
        step = waiting.pop()
        stages = _solved_step(problem, step, y, known.get(step), tolerance)
        if stages is None:
            is_taken = False
        else:
            shares = highest_terms(y, stages) * moving / field_units(problem, np.vstack([y, stages]))
            is_taken = (
                step.length < SHORTEST_STEP * period
                or roughness(*np.sqrt(np.square(shares).mean(axis=1))) < ROUGHNESS
            )
        if is_taken and stages is not None:
            path.steps.append(step)
            path.stages.append(stages)
            y = stages[-1]
        elif step.length < _FAILED_STEP * period or len(waiting) + len(path.steps) > MOST_STEPS:
            return None
        else:
            waiting += reversed(step.split(2))
    return path


def periodic_path(
    problem: Forced, steps: Sequence[Step], y: NDArray, near: Path | None = None
) -> Path | None:
    """Return the periodic solution that Newton's method finds from y, stable or not.

    It has the totals of y, and the position of a pattern that can slide.
    """
    width, first, lengths = problem.width, field_maxima(y, problem.width), [math.inf] * 3
    least = _PERIODIC
    for _ in range(_MOST_NEWTON_STEPS):
        if (path := one_period(problem, steps, y, near)) is None:
            return None
        near, steps, units = path, path.steps, field_units(problem, np.array([y, path.end]))
        if (misfit := float(np.abs((path.end - y) / units).max())) <= least:
            return path
        try:
            ahead = _newton_result(problem, path, units)
        except LongStepError as error:
            k = error.args[0]
            steps = [*steps[:k], *steps[k].split(4), *steps[k + 1 :]]
            continue
        lengths.append(float(np.abs((ahead - y) / units).max()))
        if lengths[-1] <= _TOLERANCE:
            return path if misfit <= _PULL else None
        # The next step would be to its misfit about as this one was, so it need not be solved for.
        least = max(_PERIODIC, _SAFETY * _TOLERANCE * min(1, misfit / lengths[-1]))
        if not lengths[-1] < 2 * max(lengths[-4:-1]):
            return None
        y = ahead if lengths[-1] < _LONGEST_CHANGE else y + (ahead - y) * _LONGEST_CHANGE / lengths[-1]
        before = np.minimum(field_maxima(path.start, width), field_maxima(path.end, width))
        has_died = field_maxima(y, width) < np.minimum(_EXTINCT * first, _COLLAPSE * before)
        y, first = (y.reshape(-1, width) * ~has_died).ravel(), first * ~has_died
    return None


def attracting_path(problem: Forced, steps: Sequence[Step], y: NDArray, most: int) -> Path | None:
    """Return the periodic solution that y is close to, or else the one that a run from y tends to.

    If the run has not settled after ``most`` periods, Newton's method decides.
    """
    start, first_steps, next_try, last = y, steps, 0, None
    for number in range(most):
        if (path := one_period(problem, steps, y, last, _RUN_TOLERANCE)) is None:
            break
        steps, units = path.steps, field_units(problem, np.array([y, path.end]))
        drift = (path.end - y) / units
        # A field that is on its way to zero never slows down against its own size.
        is_fading = np.abs(path.end) < _SLOW * field_units(problem, start[None])
        if number >= next_try and ((np.abs(drift) < _SLOW) | is_fading).all():
            next_try, found = 2 * number + 2, periodic_path(problem, steps, y, path)
            if found is not None:
                way = ((found.start - y) / units).reshape(-1, problem.width)
                is_ahead = (way * drift.reshape(way.shape)).sum(axis=0) > 0
                if (is_ahead | (np.abs(way).max(axis=0) < _NEAR)).all() and not _repels(problem, found, path):
                    return found
        y, last = path.end, path
    for own_steps, guess in [(steps, y)] * (path is not None) + [(first_steps, start)]:
        found = periodic_path(problem, own_steps, guess)
        if found is not None and not (last and _repels(problem, found, last)):
            return found
    return None


def _repels(problem: Forced, found: Path, run: Path) -> bool:
    """Tell whether Newton's method has lost a field of the run that would invade again."""
    width = problem.width
    first, last = (field_maxima(y, width) for y in (run.start, run.end))
    if not (lost := (field_maxima(found.start, width) == 0) & (first > 0)).any():
        return False
    trace = (_TRACE * lost * run.start.reshape(-1, width)).ravel()
    if (path := one_period(problem, found.steps, found.start + trace)) is None:
        return True
    return bool((field_maxima(path.end, width) > _TRACE * _FASTER * np.maximum(first, last))[lost].any())


def _solved_step(
    problem: Forced, step: Step, y: NDArray, near: tuple[NDArray, NDArray] | None, tolerance: float
) -> NDArray | None:
    width, guess = problem.width, None
    is_present = (sizes := field_maxima(y, width)) > 0
    if near is not None:
        start, stages = near
        ratios = np.minimum(sizes / filled(field_maxima(start, width)), 1)  # a fading field changes less
        guess = (stages - start) * np.tile(ratios, len(y) // width)

    def kept(residual: NDArray) -> NDArray:
        """Keep an absent field at exactly zero: from the factors' round-off it could invade."""
        is_present[field_maxima(residual, width) > 0] = True
        return np.tile(is_present, len(y) // width)

    try:
        return problem.collocation.stages(
            step,
            y,
            lambda stages: problem.rates(step.times, stages),
            lambda middle, shifts: problem.factor(step.start + step.length / 2, middle, shifts),
            lambda change, stages: float(np.abs(change / field_units(problem, np.vstack([y, stages]))).max()),
            kept,
            tolerance,
            guess,
        )
    except ArithmeticError:
        return None


def _newton_result(problem: Forced, path: Path, units: NDArray) -> NDArray:
    """Return y + δ, as y(T) + Φ δ: that keeps the digits of a population that is rare at the start."""
    is_present = field_maxima(np.array([path.start, path.end]), problem.width) > 0
    kept = np.tile(is_present, len(units) // problem.width)
    monodromy, precondition = (
        LinearizedFlow(problem, path, 1 / units, _PRODUCTS, kept),
        problem.preconditioner(path),
    )

    def after_period(v: NDArray) -> NDArray:
        image, logarithm = monodromy(v[:, None])
        return image[:, 0] * np.exp(logarithm)

    slides = np.linalg.qr(problem.slides(path.start, path.steps) / units[:, None])[0]

    def in_place(v: NDArray) -> NDArray:
        return v - units * (slides @ (slides.T @ (v / units)))

    def correction(x: NDArray) -> NDArray:
        return kept * in_place(precondition(units * x))

    def product(x: NDArray) -> NDArray:
        v = correction(x)
        return in_place(v - after_period(v)) / units

    operator = LinearOperator((len(units),) * 2, product, dtype=float)
    change = gmres(operator, in_place(path.end - path.start) / units, **_GMRES)[0]
    ahead = path.end + after_period(correction(change))
    return path.start + kept * in_place(ahead - path.start) if slides.size else ahead


def field_units(problem: Forced, values: NDArray) -> NDArray:
    """Return for each unknown the size of its field, among some rows of values."""
    fields = values.reshape(-1, problem.width).T.copy()
    low, high = fields.min(axis=1), fields.max(axis=1)
    sizes = np.maximum(high, -low)
    is_signed = problem.is_elliptic | (np.minimum(high, -low) > _SIGNED_FLOOR * sizes)
    sizes = filled(np.maximum(sizes, _SIGNED_FLOOR * sizes.max() * is_signed))
    return np.tile(sizes, values.shape[1] // problem.width)


def _is_same(matrix: Any, other: Any) -> bool:
    return sparse.issparse(matrix) and sparse.issparse(other) and np.array_equal(matrix.data, other.data)
