import shutil
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.special import erf, j1

import femtaxis as ft
from femtaxis.cli.case import CaseFile
from femtaxis.discretize.currents.conjugation import conjugated
from femtaxis.discretize.system import Discretization
from femtaxis.equations.model import form_of
from femtaxis.sweeps.fingerprint import fingerprint

DENSITY = {"u": (0, None)}
LINE = ft.domains.interval(3, size=0.05)
RING = LINE.periodic("left", "right")
HAT, BELL = ft.Kernel("where(distance < R, 1, 0)", reach="R"), ft.Kernel("exp(-distance^2/(2*R^2))")
PLANTS = ft.Model(
    {"u": "D*lap(u) + r*u*(1 - convolve(K, u))"},
    kernels={"K": ft.Kernel("1/(2*R)", reach="R")},
    parameters={"D": 0.01, "R": 0.5, "r": 1},
    bounds=DENSITY,
)


def convolved(kernel, reach, domain, function, order=1):
    """Return the coordinates of the nodes, and the convolution there."""
    model = ft.Model({"u": "convolve(K, u)"}, kernels={"K": kernel}, parameters={"R": reach})
    system = Discretization(model, domain, order)
    places = system.space.nodes[system.layout.order].T
    return places, system.widened(0, function(*places))[1::2]


@pytest.mark.parametrize(("order", "error"), [(1, 1e-3), (3, 2e-7)])
@pytest.mark.parametrize("reach", [0.003, 0.5, 7.1])
def test_a_wave_on_a_ring(reach, order, error):
    k = 2 * np.pi / 3
    (x,), found = convolved(HAT, reach, RING, lambda x: np.cos(k * x + 1), order)
    assert_allclose(found / (2 * reach), np.sinc(k * reach / np.pi) * np.cos(k * x + 1), atol=error)


@pytest.mark.parametrize(("order", "shear", "error"), [(1, 0, 1.5e-2), (2, 0, 1e-4), (2, 0.5, 1e-4)])
def test_a_wave_on_a_torus(order, shear, error):
    square = ft.domains.rectangle(2 * np.pi, 2 * np.pi, size=0.25).deformed(f"vector(x + {shear}*y, y)")
    torus, k = square.periodic("left", "right").periodic("bottom", "top"), np.hypot(1, 1 - shear)
    (x, y), found = convolved(HAT, 1, torus, lambda x, y: np.cos(x + (1 - shear) * y), order)
    assert_allclose(found / np.pi, 2 * j1(k) / k * np.cos(x + (1 - shear) * y), atol=error)


@pytest.mark.parametrize(
    ("make", "order", "error"),
    [
        (lambda: ft.domains.interval(1, size=0.1), 2, 1e-9),
        (lambda: ft.domains.rectangle(1, 1, size=0.2), 1, 2e-4),
        (lambda: ft.domains.box(1, 1, 1, size=0.34), 1, 5e-3),
    ],
)
def test_walls_hide_a_part_of_the_kernel(make, order, error):
    places, found = convolved(BELL, 0.2, make(), lambda x, *_: 1 + 0 * x, order)
    shares = (erf(places / 0.2 / 2**0.5) + erf((1 - places) / 0.2 / 2**0.5)) / 2
    assert_allclose(found / (2 * np.pi * 0.2**2) ** (len(places) / 2), shares.prod(axis=0), atol=error)


@pytest.mark.parametrize("order", [1, 2])
def test_reaches_beyond_the_domain_and_within_a_cell_and_signs(order):
    assert_allclose(convolved(HAT, 1e6, LINE, lambda x: x, order)[1], 4.5, rtol=1e-7)
    (x,), found = convolved(HAT, 1e-4, LINE, np.cos, order)
    assert_allclose(found, 2e-4 * np.cos(x), rtol=1e-9)
    assert convolved(HAT, 0.3, LINE, lambda x: 1.0 * (x < 1), order)[1].min() == 0
    mean = ft.Kernel("exp(-distance/R)", normalized=True)
    assert_allclose(convolved(mean, 0.3, LINE, lambda x: 2 + 0 * x, order)[1], 2, rtol=1e-12)


def test_competition_makes_a_pattern_on_a_ring():
    ring = ft.domains.interval(3, size=0.02).periodic("left", "right")
    assert ft.threshold(PLANTS, ring, "D", between=(0.01, 0.001)).value == pytest.approx(0.00294581, abs=1e-8)
    # A factor that varies, though it does nothing, rules out the modes.
    uneven = PLANTS.with_parameters(D=0.002, r=lambda x: 1 + 0 * x)
    k = 8 * np.pi / 3
    growth = -0.002 * k**2 - np.sinc(k / 2 / np.pi)
    assert ft.stability(uneven, ring).growth_rate == pytest.approx(growth, abs=1e-6)


def test_the_reach_is_a_smooth_parameter_between_walls():
    """Against the same operator in cosines."""
    model = ft.Model({"u": "lap(u) + convolve(K, u) - 0.5*u"}, kernels={"K": HAT}, parameters={"R": 0.1})
    onset = ft.threshold(model, ft.domains.interval(1, size=0.025), "R", between=(0.2, 0.4), state={"u": 0})
    x, k = (np.arange(500) + 0.5) / 500, np.pi * np.arange(12)
    waves = np.cos(np.outer(x, k)) * np.where(k > 0, 2, 1) ** 0.5
    overlaps = np.clip((onset.value - np.abs(x - x[:, None])) * 500 + 0.5, 0, 1) / 500
    rates = np.linalg.eigvalsh(waves.T @ overlaps @ waves / 500 - np.diag(k**2))
    assert rates[-1] == pytest.approx(0.5, abs=2e-5)


def test_the_transform_is_that_of_the_domains_dimension():
    model = ft.Model({"u": "u*(1 - convolve(K, u))"}, kernels={"K": HAT}, parameters={"R": 1})
    curve = ft.dispersion(model, ft.domains.rectangle(1, 1, size=0.5))
    assert curve.equilibrium["u"] == pytest.approx(1 / np.pi)
    assert curve.growth_rate(25.0) == pytest.approx(-2 * j1(5) / 5)


def test_aggregation():
    model, ring = ft.models.nonlocal_aggregation(g=5), RING.scaled(2 * np.pi / 3)
    assert ft.threshold(model, ring, "g", between=(0.5, 3)).value == pytest.approx(1.133148, abs=1e-6)
    state = ft.simulate(model, ring, 30, initial={"u": "1 + 0.1*cos(x)"}, frames=1)[-1]
    assert state.integral("u") == pytest.approx(2 * np.pi, rel=1e-12)
    assert 0 <= state["u"].min() < 1e-3


def test_stiff_dispersal_keeps_its_mass_and_its_long_steps():
    model = ft.Model(
        {"u": "1e6*(convolve(K, u) - u*convolve(K, 1))"},
        kernels={"K": HAT},
        parameters={"R": 0.4},
        bounds=DENSITY,
    )
    system = ft.discretize(model, LINE)
    assert abs(system.rate(0, np.random.default_rng(0).random(system.size)).sum()) < 1e-9
    run = ft.simulate(model, LINE, 1, initial={"u": "x"}, frames=1)
    assert_allclose(run[-1]["u"], 1.5, rtol=1e-5)
    assert run.stats["steps"] < 300


def test_an_invader_in_a_long_river():
    """Round-off would decide the plain eigenvalues. The kernel drops out, since it multiplies u = 0."""
    river = ft.Model(
        {"u": "lap(u) - div(4*vector(1)*u) + u*(1 - convolve(K, u))"},
        kernels={"K": HAT},
        parameters={"R": 1},
        boundary=[ft.Dirichlet("u", 0)],
    )
    found = ft.stability(river, ft.domains.interval(30, size=0.5), state={"u": 0}).growth_rate
    assert found == pytest.approx(1 - 4 - (np.pi / 30) ** 2, abs=1e-6)


def test_a_substitution_keeps_its_digits_over_a_long_range():
    """exp(−c x) K∗exp(c x) is exp(c² R²/2) times the integral of a Gaussian."""
    model = ft.Model({"u": "convolve(K, u)"}, kernels={"K": BELL}, parameters={"R": 0.2})
    system = ft.discretize(model, ft.domains.interval(60, size=0.1), order=2)
    x, ones = system.basis.doflocs[0], np.ones(system.size)
    tilted = conjugated(system.linearize(0, ones).applied_part, 2 * x, spread=5)
    expected = np.exp(2 * 0.2**2) * 0.2 * np.sqrt(2 * np.pi)
    weights = system.mass @ np.exp(2 * x) / np.exp(2 * x)
    assert_allclose((tilted @ ones / weights)[np.abs(x - 30) < 28], expected, rtol=1e-5)


def test_a_pinned_run_resumes_only_with_its_own_kernel(tmp_path):
    stored = Path(__file__).parents[2] / "results" / "stored"
    output = shutil.copytree(stored, tmp_path / "stored") / "kernels_2.pvd"
    model, line = ft.load(output).model, ft.domains.interval(1, size=0.5)
    assert model.kernels == PLANTS.kernels
    other = ft.Model(model.equations, parameters=model.parameters, bounds=DENSITY, kernels={"K": HAT})
    assert fingerprint(other) != fingerprint(model)
    with pytest.raises(ft.FemtaxisError, match="other kernels"):
        ft.simulate(other, line, 2, frames=2, output=output, resume=True)
    run = ft.simulate(model, line, 2, frames=2, output=output, resume=True)
    assert_allclose(run[-1]["u"], 4 / (1 + 3 * np.exp(-2)), rtol=1e-4)  # R = 2, so K∗1 = 1/4


def test_a_case_file(tmp_path):
    (tmp_path / "a.toml").write_text(
        '[model]\nequations = { u = "convolve(K, u)" }\n'
        '[model.kernels.K]\nformula = "1"\nreach = 2\nnormalized = true\n'
    )
    assert CaseFile(str(tmp_path / "a.toml"), ()).model.kernels == {
        "K": ft.Kernel("1", reach=2, normalized=True)
    }


@pytest.mark.parametrize(
    ("formula", "options", "domain", "message"),
    [
        ("x*distance", {}, LINE, "may depend only on distance"),
        ("1", {"reach": -1}, LINE, "positive number"),
        ("1", {"reach": "-R"}, LINE, "must be positive"),
        ("1/distance", {"reach": 1}, LINE, "no finite integral"),
        ("sqrt(1 - distance)", {"reach": 2}, LINE, "NaN or infinite"),
        ("1", {}, RING, "falls off too slowly"),
        ("where(distance > 2, 1, 0)", {"normalized": True}, LINE, "cannot be normalized"),
        ("1", {}, ft.Domain(np.eye(3), [[0, 1, 2]]), "flat domain"),
    ],
)
def test_bad_kernels(formula, options, domain, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        convolved(ft.Kernel(formula, **options), 1, domain, np.cos)


def test_foragers_perceive_a_habitat_that_is_a_formula():
    """At rest u ∝ exp(K∗food), as in Fagan et al. (2017)."""
    model = ft.Model(
        {"u": "lap(u) - div(u*grad(convolve(K, x^2/9)))"}, kernels={"K": HAT}, parameters={"R": 1}
    )
    x, u = LINE.points[:, 0], ft.simulate(model, LINE, 20, initial={"u": 1}, frames=1)[-1]["u"]
    seen = (np.minimum(x + 1, 3) ** 3 - np.maximum(x - 1, 0) ** 3) / 27
    assert np.ptp(np.log(u) - seen) < 0.01


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_a_transform_is_exact_and_does_not_depend_on_the_other_waves(dim):
    """Or a search meets both signs of a growth rate at its threshold."""
    model = ft.Model({"u": "convolve(K, u)"}, kernels={"K": ft.Kernel("exp(-distance)")})
    kernel, k = form_of(model).kernels["K"].at({}), np.geomspace(1e-3, 1e4, 40)
    together = kernel.multiplier(dim, k)
    assert_allclose(together, [2, 2 * np.pi, 8 * np.pi][dim - 1] / (1 + k**2) ** ((dim + 1) / 2), atol=1e-13)
    assert together.tolist() == [float(kernel.multiplier(dim, each)) for each in k]


def test_bands_on_an_endless_hillside():
    """Eigentler and Sherratt (2018). The kernel exp(−|x|)/2 is the same as an elliptic field."""
    water = {"w": "lap(w) + div(50*vector(1)*w) + 2 - w - w*n^2"}
    seeds = {"K": ft.Kernel("exp(-distance)/2")}
    model = ft.Model({"n": "convolve(K, n) - 1.45*n + w*n^2", **water}, kernels=seeds)
    same = ft.Model({"n": "s - 1.45*n + w*n^2", **water, "s": "lap(s) + n - s"}, elliptic=["s"])
    found, expected = (ft.stability(m, None, state=m.equilibria()[-1]) for m in (model, same))
    assert expected.frequency > 0.1
    assert (found.growth_rate, found.frequency) == pytest.approx((expected.growth_rate, expected.frequency))


def test_a_wide_kernel_in_a_strong_current():
    """The mode is exp(q x) times a slow sine, where q makes the rate of exp(q x) least."""
    river = ft.Model(
        {"u": "lap(u) - div(4*vector(1)*u) + convolve(K, u)/15"},
        kernels={"K": BELL},
        parameters={"R": 1.5},
        boundary=[ft.Dirichlet("u", 0)],
    )
    found = ft.stability(river, ft.domains.interval(30, size=1), state={"u": 0}).growth_rate
    q = np.linspace(0, 2, 2001) + np.array([[0], [1j * np.pi / 30]])
    rates = (q**2 - 4 * q + 0.1 * np.sqrt(2 * np.pi) * np.exp((1.5 * q) ** 2 / 2)).real
    assert found == pytest.approx(rates[1, rates[0].argmin()], abs=5e-3)


def test_dispersal_within_a_cell_gets_a_warning():
    model = ft.Model({"u": "convolve(K, u) - u*convolve(K, 1)"}, kernels={"K": BELL}, parameters={"R": 0.02})
    with pytest.warns(ft.FemtaxisWarning, match="the mesh decides its spread"):
        ft.simulate(model, LINE, 0.1, initial={"u": "x"})
