"""The presets against the papers' equations, equilibria and thresholds, with no mesh involved."""

import subprocess
import sys

import numpy as np
import pytest
from numpy.polynomial import Polynomial
from ripples import leading_eigenvalue

import femtaxis as ft
from femtaxis import models
from femtaxis.equations.model import form_of, limits_of
from femtaxis.models.registry import PRESETS, find_preset

FIGURE_9 = {"r0": 1.7939, "d": 0.2842, "a": 0.4373, "b1": 2.9354, "b2": 3.2998, "m1": 0.5614, "c": 0.6010}
FIGURE_9 |= {"du": 0.0344, "dv": 7.2808, "k0": 8.0318, "alpha": 0.7957, "response": "ratio"}
FIGURE_11 = {"r0": 4.8712, "d": 0.9235, "a": 0.9508, "b1": 0.3433, "b2": 0.6731, "m1": 0.0228, "m2": 0.7908}
FIGURE_11 |= {"c": 0.2959, "du": 0.1516, "dv": 8.5545, "k0": 10, "alpha": 7.4798, "response": "ratio"}


@pytest.mark.parametrize(
    ("name", "arguments", "state"),
    [
        ("stage_structured", {}, (10 / 13, 120 / 91, 4 / 7)),
        ("predator_taxis", {}, (0.4, 0.2)),
        ("predator_taxis", {"h": 1, "N": 2, "l": 0, "k": 0.6}, (0.625, 1.5)),
        ("prey_taxis", {}, (0.4, 0.2)),
        ("sis", {"beta": 4}, (0.75, 0.25)),
        ("fear", {}, (0.15176085, 0.15043233)),
        ("fear", {"response": "ratio"}, (0.24124428, 0.25331773)),
        ("fear", FIGURE_9, (0.20082363, 0.13038851)),
        ("fear", FIGURE_11, (0.03384787, 0.04152518)),
        ("fear", {"response": "beddington"}, (8.4350821, 1.46480028)),
        ("acceleration", {}, (16 / 9, 7 / 15, 0)),
        ("acceleration", {"response": "holling2"}, (25 / 32, 7 / 8, 0)),
        ("acceleration", {"growth": "allee"}, (64 / 27, 7 / 15, 0)),
        ("acceleration", {"response": "holling3", "mu": 0.06}, (25 / 6, 0.5, 0)),
        ("indirect_prey_taxis", {"lambda0": 1}, (16 / 9, 7 / 15, 44 / 3)),
        ("keller_segel", {"a": 3, "M": 5, "elliptic": True}, (1, 3)),
        ("skt", {}, (13 / 8, 1 / 8)),
        ("memory", {"K": 3}, (3,)),
    ],
)
def test_published_equilibria(name, arguments, state):
    assert tuple(getattr(models, name)(**arguments).equilibrium().values()) == pytest.approx(state, abs=6e-9)


@pytest.mark.parametrize(
    ("name", "arguments", "wavenumber", "eigenvalue", "tolerance"),
    [
        ("stage_structured", {"alpha": 43.897263}, 12 / 20, 2.073816j, 1e-6),
        ("predator_taxis", {"xi": 326.388889}, 3 / 20, 0, 1e-9),
        ("predator_taxis", {"xi": 326.388889 * 1.8**2, "sensitivity": "v/(1 + 2*u)**2"}, 3 / 20, 0, 1e-9),
        ("fear", {}, np.pi / 4, 0.00882, 5e-6),
        ("fear", {"response": "ratio", "alpha": 9.85415}, 2 * np.pi / 5.0212, 0, 1e-6),
        ("fear", FIGURE_9, np.pi / 2.6602, 0.02896, 5e-6),
        ("fear", {"response": "beddington"}, 2 * np.pi / 7, 0.00421, 5e-6),
        ("acceleration", {"gamma": 0.551212}, 3 * np.pi / 10, 0.425725j, 1e-6),
        ("acceleration", {"gamma": 1.660364, "response": "holling2"}, 2 * np.pi / 10, 0.280161j, 1e-6),
        ("indirect_prey_taxis", {"gamma": 0.551212, "decay": 1e-9}, 3 * np.pi / 10, 0.425725j, 1e-6),
        ("skt", {"d1": 0.0327884, "d2": 0.0327884}, np.pi, 0, 1e-6),
        ("keller_segel", {"chi": 4}, 1, 0, 1e-12),
        ("keller_segel", {"chi": 8, "M": 2}, 1, 0, 1e-12),
        # From J − D, with J = [[-0.2, 0.48], [-0.4, 0.12]] for prey_taxis, and all entries ±0.5 for sis.
        ("prey_taxis", {}, 1, -1.04 + 1j * (0.88 * 0.4 - 0.16**2) ** 0.5, 1e-12),
        ("sis", {"xi": 0.5}, 1, -1.5 + 0.125**0.5, 1e-12),
    ],
)
def test_published_growth_rates(name, arguments, wavenumber, eigenvalue, tolerance):
    found = leading_eigenvalue(getattr(models, name)(**arguments), wavenumber)
    assert complex(found.real, abs(found.imag)) == pytest.approx(eigenvalue, abs=tolerance)


def scattered(model, seed, decades):
    rng = np.random.default_rng(seed)
    values = {name: value * 10 ** rng.uniform(-decades, decades) for name, value in model.parameters.items()}
    return values | {"M": 1e30} if "M" in values else values


def as_array(model):
    return np.array([list(state.values()) for state in model.equilibria()])


@pytest.mark.parametrize("seed", range(10))
def test_stage_structured_equilibria_over_twelve_decades(seed):
    values = scattered(models.stage_structured(), seed, 6)
    a, b, r, eps, m = (values[name] for name in ("a", "b", "r", "eps", "m"))
    u = (a * b * r - m) / (r * (b + m * eps))
    expected = [(0, 0, 0), (0, 0, a)] + [(u, m * u / b, m / (b * r))] * (u > 0)
    np.testing.assert_allclose(as_array(models.stage_structured(**values)), expected, rtol=1e-11)


@pytest.mark.parametrize("seed", range(10))
def test_fear_has_the_positive_roots_of_its_quartic_and_no_others(seed):
    values = scattered(models.fear(), seed, 1)
    r0, d, a, p, q, m1, m2, c = (values[name] for name in ("r0", "d", "a", "p", "q", "m1", "m2", "c"))
    v = Polynomial([0, 1])
    top, bottom, cost = m1 + m2 * v, c * p - q * (m1 + m2 * v), 1 + values["k0"] * values["alpha"] * v
    quartic = r0 * bottom - cost * (d * bottom + a * top + v * bottom**2 / c)
    predators = [root.real for root in quartic.roots() if root.imag == 0 and root > 0 and bottom(root) > 0]
    expected = [(0, 0)] + [((r0 - d) / a, 0)] * (r0 > d) + [(top(v) / bottom(v), v) for v in predators]
    np.testing.assert_allclose(as_array(models.fear(**values)), sorted(expected), rtol=1e-7)


def test_ratios_are_zero_in_an_empty_habitat():
    assert models.sis().equilibria(mass=0) == [{"u": 0, "v": 0}]
    assert models.fear(response="ratio").equilibria()[0] == {"u": 0, "v": 0}


def test_the_papers_potential_drifts():
    with pytest.raises(ft.FemtaxisError, match="no positive equilibrium"):
        models.indirect_prey_taxis(decay=0).equilibrium()


def test_options_change_the_structure():
    assert form_of(models.fear(taxis=False)).components[0].flux[0].free_symbols < (
        form_of(models.fear()).components[0].flux[0].free_symbols
    )
    assert limits_of(models.keller_segel(M=3))[0] == (0, 3)
    assert models.keller_segel(elliptic=True).elliptic == ("v",)
    assert models.acceleration().boundary == (ft.Dirichlet("w", 0),)
    assert limits_of(models.stage_structured(α=5, M=4)) == [(0, np.inf), (0, np.inf), (0, 4)]


@pytest.mark.parametrize("name", PRESETS)
@pytest.mark.parametrize("value", ["1 + x*y", np.ones(4), {"lake": 1.0}])
def test_varying_coefficients_stay_inside_the_divergence(name, value):
    model = PRESETS[name].build()
    numbers = {"M", "tau", *(symbol.name for k in form_of(model).kernels.values() for symbol in k.parameters)}
    form = form_of(model.with_parameters(**dict.fromkeys(model.parameters.keys() - numbers, value)), 2)
    assert not any(
        c.source.free_symbols & form.slopes for c in form.components if c.field not in model.vectors
    )


@pytest.mark.parametrize(
    ("name", "arguments", "message"),
    [
        ("stage_structured", {"alpah": 1}, "Did you mean 'alpha'"),
        ("fear", {"respones": "ratio"}, "Did you mean 'response'"),
        ("fear", {"response": "holing2"}, "Did you mean 'holling2'"),
        ("fear", {"response": ["ratio"]}, "Unknown response"),
        ("fear", {"b1": 1}, "no parameter 'b1' with response='holling2'"),
        ("fear", {"taxis": "no"}, "True or False"),
        ("acceleration", {"growth": "alee"}, "Did you mean 'allee'"),
        ("predator_taxis", {"sensitivity": "v)*grad(u)) + div((v"}, "In the sensitivity"),
        ("predator_taxis", {"sensitivity": "w"}, "unknown name 'w'"),
    ],
)
def test_mistakes_get_a_suggestion(name, arguments, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        getattr(models, name)(**arguments)


def test_an_option_cannot_be_changed_like_a_parameter():
    with pytest.raises(ft.FemtaxisError, match="pass it to the preset"):
        models.fear().with_parameters(response="ratio")


def test_the_registry_lists_exactly_the_public_names():
    assert sorted(PRESETS) == sorted(models.__all__)
    assert all(preset.build().name == name for name, preset in PRESETS.items())
    assert find_preset("fear").options == {"response": "holling2", "taxis": True}
    with pytest.raises(ft.FemtaxisError, match="Did you mean 'keller_segel'"):
        find_preset("keller-segel")


def test_listing_the_presets_does_not_load_sympy():
    script = "import sys, femtaxis.models.registry; sys.exit('sympy' in sys.modules)"
    subprocess.run([sys.executable, "-c", script], check=True)


def test_skt_competitors_settle_in_their_potential():
    """Without births or crowding, u ∝ exp(−e1 U/d1)."""
    still = dict.fromkeys(["d12", "r1", "r2", "a1", "a2", "b1", "b2"], 0)
    model = models.skt(potential=True, d1=1, d2=2, e2=-1, **still)
    line = ft.domains.interval(1, size=0.25)
    state, x = ft.steady_state(model, line, guess={"u": 1, "v": 1}, order=3), line.points[:, 0]
    np.testing.assert_allclose(state["u"], np.exp(-x) / (1 - np.exp(-1)), rtol=1e-5)
    np.testing.assert_allclose(state["v"], np.exp(x / 2) / (2 * np.exp(0.5) - 2), rtol=1e-5)
