"""Say when, where and why a simulation failed, or may mislead."""

import numpy as np
import sympy
from numpy.typing import NDArray

from femtaxis.diagnostics.drift import warn_of_false_persistence, warn_of_piles
from femtaxis.discretize.forms.integrand import UserIntegrand
from femtaxis.discretize.forms.probes import diffusivities, own_transport, uniform_fields
from femtaxis.discretize.invariants import Invariants
from femtaxis.discretize.schemes.anisotropy import backward_diffusion, diffusion_tensors
from femtaxis.discretize.spaces.sampling import Sampler, describe_point, node_sites
from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import numbers_of
from femtaxis.equations.symbols import ZERO, Comparison, derivative
from femtaxis.solvers.time.bdf import BDF
from femtaxis.support.errors import SimulationError, warn

_SAMPLED_NODES = 200  # enough to meet a wrong sign
_GUARD_ADVICE = (
    "Look for a ratio 0/0, or a root or logarithm of a negative number, and guard it with where() or max()."
)
_LEAK_ADVICE = (
    "flux does not vanish there. Give the flux a factor that does (u, or volume_filling), "
    "or remove the bound."
)
# Of a field's size, beyond a bound: the round-off of a formula, of a time step, and the error of a solve.
_ROUND_OFF, _STEP_SLACK, _ELLIPTIC_SLACK = 1e-12, 1e-9, 1e-6
_PUSH = 1e-3  # of a field's peak: a rate that takes it so far beyond a bound over the run is no mere error
_GROWTH = 1e4  # a failed run in which a field has grown so much has blown up
_SPIKE, _SHOULDER = 5, 0.2  # a spike has grown so much, and its neighbours have less than this share of it
_NEAR = 0.01  # of a field's range: so close to a bound, the cap on the flow may act


class Diagnosis:
    def __init__(self, system: Discretization, invariants: Invariants, initial: NDArray) -> None:
        self.system, self.lower, self.upper = system, invariants.lower, invariants.upper
        self._enforced = invariants.enforced
        self._initial_sizes = self._sizes(initial)
        self._warned: set[tuple[str, int]] = set()
        numbers = numbers_of(system.model)
        self._leaky = [
            (i, bound)
            for i, c in enumerate(system.form.components)
            for symbolic, bound in ((c.lower, self.lower[i]), (c.upper, self.upper[i]))
            if symbolic is not None and self._enforced
            for at_bound in [numbers | dict.fromkeys(c.gradient, ZERO) | {c.symbol: bound}]
            if any(not _vanishes(part, at_bound) for part in c.flux)
        ]

    def check_rate(self, t: float, y: NDArray) -> None:
        undefined = np.flatnonzero(~np.isfinite(self.system.rate(t, y)))
        if len(undefined):
            field, place = self._locate(undefined[0])
            raise SimulationError(
                f"At t = {t:.6g} the equation of {field} is NaN or infinite near {place}, where "
                f"{self._values_at(y, undefined[0])}. {_GUARD_ADVICE}",
                t,
            )

    def warn_of_backward_diffusion(self, t: float, y: NDArray) -> None:
        """The bounds would keep such a run from blowing up, and so hide the cause."""
        system, components = self.system, self.system.form.components
        typed = [derivative(c.flux[0], c.gradient[0]).xreplace(numbers_of(system.model)) for c in components]
        is_plain = (
            not system.forms and all(isinstance(d, float) or d.is_Number for d in typed) and min(typed) >= 0
        )
        if is_plain or not self._enforced:
            return
        nodes = np.unique(np.linspace(0, system.pattern.nodes - 1, _SAMPLED_NODES).astype(int))
        sites = node_sites(system.space).subset(system.layout.order[nodes]).nudged()
        integrand = UserIntegrand(Sampler(system.model, sites), 1)
        fields = uniform_fields(integrand, y.reshape(-1, system.width)[nodes].T)
        own = diffusivities(np.add(*own_transport(integrand, t, fields)))[:, :, 0]
        for i, row in enumerate(np.nan_to_num(own)):
            c = components[i]
            is_fourth_order = any(
                w.elliptic and c.flux[0].has(w.gradient[0]) and w.flux[0].has(c.gradient[0])
                for w in components
            )
            if row.min() < -_ROUND_OFF * np.abs(row).max() and not (c.elliptic or is_fourth_order):
                field, place = self._locate(nodes[row.argmin()] * system.width + i)
                advice = " In a form, diffusion is -dot(grad(u), grad(phi))." if c.has_form else ""
                warn(
                    f"The diffusion of {field} is negative at {place}, so the model is ill-posed and the "
                    f"mesh decides the result. Check the signs of its fluxes.{advice}"
                )

    def warn_of_tensors(self, times: list[float], y: NDArray) -> None:
        """Warn of a diffusion tensor that is not positive for the fields y, at one of some times."""
        system = self.system
        if diffusion_tensors(system.form) and ("tensor", 0) not in self._warned:
            nodes = np.unique(np.linspace(0, system.space.size - 1, _SAMPLED_NODES).astype(int))
            sampler = Sampler(system.model, node_sites(system.space).subset(nodes).nudged())
            sampler.set_flat_fields(np.clip(system.unpack(y)[nodes], self.lower, self.upper).T)
            if problem := next(filter(None, (backward_diffusion(sampler, t) for t in times)), None):
                self._warn_once(("tensor", 0), problem)

    def check_held_values(self, t: float) -> None:
        if self._enforced and self.system.held.any():
            y = np.tile(np.clip(0, self.lower, self.upper), self.system.pattern.nodes)
            self.system.hold(t, y)
            self._refuse_outside(t, y, _ROUND_OFF, "the Dirichlet value of")

    def check_elliptic_bounds(self, t: float, y: NDArray) -> None:
        self._refuse_outside(t, y, _ELLIPTIC_SLACK, "the solution for the elliptic field")

    def check_outward_push(self, t: float, y: NDArray, bdf: BDF, duration: float) -> None:
        """Refuse to hold a field on its bound against its own equation. No flux can push it out."""
        system, values = self.system, y.reshape(-1, self.system.width)
        rate, diagonal = system.rate(t, y).reshape(values.shape), system.mass.diagonal().reshape(values.shape)
        outward = np.where(values <= self.lower, -rate, 0) + np.where(values >= self.upper, rate, 0)
        overshoot = np.where(diagonal > 0, outward / diagonal, 0) * duration / bdf.tolerance.peaks
        unknown = int(overshoot.argmax())
        if overshoot.flat[unknown] > max(_PUSH, 10 * bdf.tolerance.rtol):
            field, place = self._locate(unknown)
            raise SimulationError(
                f"At t = {t:.6g} the equations drive {field} past its bound {y[unknown]:g} at {place}: its "
                "source, a form or a Flux condition does not vanish there. Make the loss vanish at the "
                f"bound, as {field}/({field} + h) does at 0, or remove the bound.",
                t,
            )

    def elliptic_failure(self, t: float, y: NDArray) -> SimulationError:
        self.check_rate(t, y)
        return SimulationError(
            f"At t = {t:.6g} no solution was found for the elliptic field(s) "
            f"{', '.join(self.system.model.elliptic)}. With no-flux walls an equation needs a term like -v "
            "to fix the level, or else a Dirichlet condition. For a nonlinear one, give a guess in initial=.",
            t,
        )

    def failure(self, bdf: BDF, symptom: str) -> SimulationError:
        """Return the error for an integration that cannot go on."""
        return SimulationError(self._explained(bdf, "stalled", symptom), bdf.t)

    def warn_of_crawl(self, bdf: BDF, symptom: str) -> None:
        self._warn_once(("crawl", 0), self._explained(bdf, "is crawling", symptom))

    def _explained(self, bdf: BDF, event: str, symptom: str) -> str:
        t, y, width = bdf.t, bdf.y, self.system.width
        initial, form = self._initial_sizes, self.system.form
        growth = self._sizes(y) / np.where(initial > 0, initial, max(initial.max(), 1))
        terms = [part for c in form.components for part in (c.source, *c.flux)]
        unknown = int(np.nan_to_num(np.abs(bdf.prediction_error()) * bdf.weights).argmax())
        undefined = np.flatnonzero(~np.isfinite(bdf.corrector.residual))
        if blown_up := growth.max() > _GROWTH:
            i, event = int(growth.argmax()), "blew up"
            unknown = int(np.abs(y[i::width]).argmax()) * width + i
        if self._diffuses_backward(t, y, unknown):
            cause = "diffusion is negative there, so the model is ill-posed. Check the signs of its fluxes."
        elif blown_up:
            cause = "the solution grows without limit. Check the signs of the terms, or add saturation."
        elif len(undefined):
            unknown, cause = undefined[0], f"the equation becomes NaN or infinite. {_GUARD_ADVICE}"
        elif leaks := self._leaks(y):
            unknown, cause = leaks[0], f"the field is at its bound, but its {_LEAK_ADVICE}"
        elif any(c.free_symbols & form.unknowns for term in terms for c in term.atoms(Comparison)):
            cause = (
                "a where() on the fields switches back and forth. Smooth the switch, with tanh for example."
            )
        else:
            cause = "the equations are singular there, or the mesh is too coarse. Refine it, or loosen rtol."
        field, place = self._locate(unknown)
        return (
            f"The simulation {event} at t = {t:.6g}: {symptom}. The trouble is in {field} at {place}, where "
            f"{self._values_at(y, unknown)}. Likely cause: {cause}"
        )

    def warn_of_overshoot(self, t: float, y: NDArray) -> None:
        for i, unknown in self._outside(y, _STEP_SLACK):
            field, place = self._locate(unknown)
            self._warn_once(
                ("overshoot", i),
                f"At t = {t:.6g}, {field} = {y[unknown]:.3g} at {place} has left its bounds "
                f"[{self.lower[i]:g}, {self.upper[i]:g}]. The galerkin scheme cannot keep them: refine the "
                'mesh, or use scheme="bounded".',
            )

    def warn_of_leaks(self, t: float, y: NDArray) -> None:
        """Warn if the scheme, and not the model, is what stops a field at its bound."""
        for unknown in self._leaks(y):
            field, place = self._locate(unknown)
            self._warn_once(
                ("leak", unknown % self.system.width),
                f"At t = {t:.6g} the scheme holds {field} back from its bound at {place}, which the "
                f"equations do not: its {_LEAK_ADVICE}",
            )

    def warn_of_spikes(self, t: float, y: NDArray) -> None:
        """Warn if a field has gathered into a peak that is hardly wider than one cell."""
        width, pattern = self.system.width, self.system.pattern
        y = self.system.levelled(y)
        for i, initial in enumerate(self._initial_sizes):
            column = y[i::width]
            node = int(column.argmax())
            neighbours = pattern.indices[pattern.indptr[node] : pattern.indptr[node + 1]]
            shoulder = np.abs(column[neighbours[neighbours != node]]).max()
            if column[node] > _SPIKE * initial > 0 and shoulder < _SHOULDER * column[node]:
                field, place = self._locate(node * width + i)
                self._warn_once(
                    ("spike", i),
                    f"By t = {t:.6g}, {field} has gathered on a single node at {place}. The mesh is too "
                    "coarse for this peak and sets its height. If it keeps growing on finer meshes, the "
                    "model blows up.",
                )

    def warn_of_currents(self, t: float, y: NDArray) -> None:
        """For the last state of a run."""
        if not any(kind == "spike" for kind, _ in self._warned):
            warn_of_piles(self.system, t, y)
        warn_of_false_persistence(self.system, y, self._initial_sizes)

    def _leaks(self, y: NDArray) -> list[int]:
        """Return an unknown for each field that is close to a bound at which its flux does not vanish."""
        width, found = self.system.width, []
        for i, bound in self._leaky:
            near = ~self.system.held[i::width] & (np.abs(y[i::width] - bound) < _NEAR * np.ptp(y[i::width]))
            found += (np.flatnonzero(near)[:1] * width + i).tolist()
        return found

    def _warn_once(self, key: tuple[str, int], message: str) -> None:
        if key not in self._warned:
            self._warned.add(key)
            warn(message)

    def _outside(self, y: NDArray, slack: float) -> list[tuple[int, int]]:
        """Return each component that is beyond a bound by this share of its size, with its worst unknown."""
        values = y.reshape(-1, self.system.width)
        beyond = np.maximum(self.lower - values, values - self.upper)
        sizes = np.maximum(self._sizes(y), self._initial_sizes)
        components = np.flatnonzero(beyond.max(axis=0) > slack * sizes)
        return [(int(i), int(beyond[:, i].argmax() * self.system.width + i)) for i in components]

    def _refuse_outside(self, t: float, y: NDArray, slack: float, what: str) -> None:
        for i, unknown in self._outside(y, slack):
            field, place = self._locate(unknown)
            raise SimulationError(
                f"At t = {t:.6g}, {what} {field} is {y[unknown]:.6g} at {place}, outside its bounds "
                f"[{self.lower[i]:g}, {self.upper[i]:g}]. Change one or the other.",
                t,
            )

    def _diffuses_backward(self, t: float, y: NDArray, unknown: int) -> bool:
        system, node = self.system, unknown // self.system.width
        sampler = Sampler(system.model, node_sites(system.space).subset(system.layout.order[[node]]))
        sampler.set_flat_fields(y.reshape(-1, system.width)[node])
        evolving = [c for c in system.form.components if not c.elliptic]
        slopes = [[derivative(a.flux[0], b.gradient[0]) for b in evolving] for a in evolving]
        matrix = [[sampler.expression(slope, t)[0] for slope in row] for row in slopes]
        return bool(evolving and np.isfinite(matrix).all() and np.linalg.eigvals(matrix).real.min() < 0)

    def _sizes(self, y: NDArray) -> NDArray:
        return np.array([np.abs(y[i :: self.system.width]).max() for i in range(self.system.width)])

    def _locate(self, unknown: int) -> tuple[str, str]:
        node, i = divmod(int(unknown), self.system.width)
        point = self.system.space.nodes[self.system.layout.order[node]]
        return self.system.form.components[i].field, f"({describe_point(point)})"

    def _values_at(self, y: NDArray, unknown: int) -> str:
        values = y.reshape(-1, self.system.width)[unknown // self.system.width]
        pairs = zip(self.system.form.symbols, values, strict=True)
        return ", ".join(f"{symbol} = {value:.4g}" for symbol, value in pairs)


def _vanishes(expression: sympy.Expr, values: dict) -> bool:
    rest = expression.xreplace({symbol: sympy.Float(value) for symbol, value in values.items()})
    terms = [term for term in sympy.Add.make_args(rest) if term is not sympy.nan]
    return all(abs(term.as_coeff_Mul()[0]) < _ROUND_OFF for term in terms)
