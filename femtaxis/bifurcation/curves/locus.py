"""The contract between the equations of a curve and its tracing."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from numpy.typing import NDArray

from femtaxis.solvers.linear.direct import SingularError
from femtaxis.support.errors import FemtaxisError
from femtaxis.support.limits import TooLargeError

from .records import CriticalPoint, CurveProblem, CurveSample, Obstacle

_TOLERANCE = 1e-7  # of Newton's last step, in the norm of the curve; what it leaves is far less
_STALLED = 1e-5  # enough where the noise of the differences stops all progress
_SLOW = 0.3  # of the step before: a longer one is no progress
_LONGEST = 0.5  # a longer step leaves the curve
MOST_ITERATIONS = 8  # beyond them, a shorter step along the curve is cheaper


class Locus(ABC):
    """The points at which one mode is critical, as a curve for pseudo-arclength steps."""

    #: Whether every change in the number of growing modes is a crossing, so that one left over is an error.
    is_strict = True

    def __init__(self, problem: CurveProblem) -> None:
        self.problem = problem
        self.anchor: CriticalPoint  #: a nearby point, whose mode `correct` keeps to
        self.refusal: FemtaxisError | None = None  #: the last that the model or the domain has made

    def __reduce__(self) -> tuple[Any, ...]:
        """Systems hold machine code, so they are built anew."""
        return type(self), (self.problem,)

    def correct(self, guess: NDArray, normal: NDArray) -> CriticalPoint | None:
        """Return the point with normal · (x − guess) = 0 and normal · tangent > 0, if one is near."""
        try:
            return self.newton(guess, normal)
        except TooLargeError:
            raise
        except FemtaxisError as error:
            self.refusal = error
        except (SingularError, np.linalg.LinAlgError):
            pass
        return None

    @abstractmethod
    def weights(self, x: NDArray) -> NDArray:
        """Return w for the norm √(Σ w_i dx_i²) near x."""

    @abstractmethod
    def newton(self, guess: NDArray, normal: NDArray) -> CriticalPoint | None:
        """Do the work of `correct`, which catches what this raises."""

    @abstractmethod
    def examined(self, point: CriticalPoint, near: CurveSample | None) -> CurveSample:
        """Return a point with the other modes and the test functions there."""

    @abstractmethod
    def partners(self, first: CurveSample, second: CurveSample) -> dict[int, int]:
        """Return for the other modes of one sample their places in another."""

    @abstractmethod
    def obstacle(self, x: NDArray) -> Obstacle | None:
        """Tell what is wrong at x, if the state is out of bounds or the model is ill-posed."""

    @abstractmethod
    def state(self, x: NDArray) -> Any:
        """Return the steady state as users meet it."""

    def are_copies(self, sample: CurveSample, first: int, second: int) -> bool:
        """Tell whether two of the other modes differ by no more than the error of the mesh."""
        return False

    def is_resolved(self, sample: CurveSample, mode: int) -> bool:
        """Tell whether the mesh resolves one of the other modes."""
        return True

    def is_one_way(self, sample: CurveSample) -> bool:
        """Tell whether the own mode lies in fields that cannot act back on those of its adjoint."""
        return False

    def is_perfect(self, sample: CurveSample, start: CurveSample) -> bool:
        """Tell whether the branch point exists, to within the error of the mesh."""
        return True

    def is_degenerate(self, x: NDArray) -> bool:
        """Tell whether the model has more conserved totals at x than it has along the curve."""
        return False


def progress_of(length: float, previous: float) -> bool | None:
    """Judge Newton's method by its last two steps: True if it is done, False if it fails, or else None."""
    if length < _TOLERANCE or _SLOW * previous < length < _STALLED:
        return True
    return None if length < min(_LONGEST, 1.5 * previous) else False
