"""Users' scikit-fem forms, against closed forms and against the same terms typed as text."""

import numpy as np
import pytest
import skfem
from landscapes import shaken
from manufactured import unit_box
from scipy.integrate import solve_ivp
from scipy.special import erf
from skfem.helpers import ddot, dot, grad
from skfem.models import laplace

import femtaxis as ft

POSITIVE = {"u": (0, None)}
LINE = ft.domains.interval(1, size=0.1)


@skfem.LinearForm
def grazing(phi, w):
    return -w["g"] * erf(w["u"]) * phi


@skfem.LinearForm
def growth(phi, w):
    return w.r * w.u * (1 - w.u) * phi


def assert_same_system(typed, opaque, domain, tolerance=1e-8, y=None, **options):
    typed, opaque = (ft.discretize(model, domain, **options) for model in (typed, opaque))
    y = np.random.default_rng(0).uniform(0.8, 1.2, typed.size) if y is None else typed.vector(y)
    for part in (lambda s: s.rate(0.7, y), lambda s: s.jacobian(0.7, y)):
        assert abs(part(opaque) - part(typed)).max() <= tolerance * abs(part(typed)).max()


@pytest.mark.parametrize("options", [{}, {"order": 2}, {"assembly": "scikit-fem"}])
def test_a_function_that_the_language_lacks_follows_its_ode(options):
    model = ft.Model({"u": "lap(u)"}, parameters={"g": 2}, bounds=POSITIVE, forms={"u": grazing})
    run = ft.simulate(model, unit_box(2, 3, shake=0.2), 2, initial={"u": 1.5}, frames=2, **options)
    exact = solve_ivp(lambda t, u: -2 * erf(u), (0, 2), [1.5], rtol=1e-10, atol=1e-14).y[0, -1]
    np.testing.assert_allclose(run[-1]["u"], exact, rtol=2e-4)


@pytest.mark.parametrize(("dim", "order"), [(1, 3), (2, 2), (3, 1)])
def test_a_form_sees_gradients_position_time_and_every_kind_of_parameter(dim, order):
    @skfem.LinearForm
    def taxis(phi, w):
        pull = w.chi * w.u * (grad(w.v) + grad(w.K)) + w.u * w.wind
        return dot(pull, grad(phi)) + (w.x[0] * w.t + w.eaten + w.depth) * phi

    domain = unit_box(dim, 2, shake=0.15)
    parameters = {"chi": 3, "K": "sin(x + t)", "wind": "grad(x^2)/9", "eaten": "u*v/(1 + u)"}
    parameters["depth"] = 1 + domain.points[:, 0]
    term = "- div(chi*u*grad(v + K) + u*wind) + x*t + eaten + depth"
    typed = ft.Model({"u": f"9*lap(u) {term}", "v": "lap(v)"}, parameters=parameters)
    opaque = ft.Model({"u": "9*lap(u)", "v": "lap(v)"}, parameters=parameters, forms={"u": taxis})
    assert_same_system(typed, opaque, domain, order=order, scheme="galerkin")


def test_a_bilinear_form_acts_on_its_own_field_which_may_be_a_vector():
    viscosity = skfem.BilinearForm(
        lambda c, phi, w: -ddot(grad(c), grad(phi)) + dot(grad(w.u) - w.u * c, phi)
    )
    typed = ft.Model({"u": "lap(u)", "c": "lap(c) + grad(u) - u*c"}, vectors="c")
    opaque = ft.Model({"u": "lap(u)", "c": "0"}, vectors="c", forms={"c": viscosity})
    assert_same_system(typed, opaque, unit_box(2, 3, shake=0.15), order=2)


@pytest.mark.parametrize("options", [{}, {"order": 2}])
@pytest.mark.parametrize("movement", ["lap(u)", "lap(where(x + y < 0.83, 1, 9)*u)"])
def test_edges_inside_cells_act_in_a_form_as_in_a_typed_source(movement, options):
    parameters = {"r": "where(x - y/3 < 0.53, 20, -30)"}
    typed = ft.Model({"u": f"{movement} + r*u*(1 - u)"}, parameters=parameters)
    opaque = ft.Model({"u": movement}, parameters=parameters, forms={"u": growth})
    # Where both edges cut a cell, the two routes merge its parts in different ways.
    tolerance = 1e-2 if "where" in movement else 1e-4
    assert_same_system(typed, opaque, shaken(ft.domains.rectangle(1, 1, size=0.2), 0.2), tolerance, **options)


def test_slopes_are_found_at_a_kink_on_a_bound_and_at_a_tiny_half_saturation():
    uptake = skfem.LinearForm(
        lambda phi, w: (np.abs(w.u) * (1 - w.u) ** 2.5 - 1e-9 * w.u / (w.u + 1e-9)) * phi
    )
    bounds, state = {"u": (0, 1)}, {"u": "min(max(3*x - 1, 0), 1)"}
    typed = ft.Model({"u": "abs(u)*(1 - u)^2.5 - 1e-9*u/(u + 1e-9)"}, bounds=bounds)
    assert_same_system(typed, ft.Model({"u": "0"}, bounds=bounds, forms={"u": uptake}), LINE, 1e-6, state)


def test_slopes_that_cancel_are_found_despite_round_off():
    ivlev = skfem.LinearForm(lambda phi, w: (3 * w.u - (1 - np.exp(-3 * w.u))) * phi)
    system = ft.discretize(ft.Model({"u": "0"}, forms={"u": ivlev}), LINE)
    y = system.vector({"u": "max(1.7*x - 0.5, 0)"})
    np.testing.assert_allclose(
        system.jacobian(0, y).diagonal() / system.mass.diagonal(), -3 * np.expm1(-3 * y), atol=1e-8
    )


@pytest.mark.parametrize(
    "response",
    [
        *(lambda u, K=K: K * (1 - np.exp(-u / K)) for K in (1e-9, 1e-3, 1e3, 1e5, 1e6, 1e9)),
        *(lambda u, K=K: K * np.log(1 + u / K) for K in (1e3, 1e6, 1e8)),
        lambda u: u * (1 - u**0.1),
        lambda u: np.minimum(u, 1e-7),
    ],
)
def test_the_slope_on_empty_ground_is_found_in_any_unit(response):
    model = ft.Model({"u": "0"}, forms={"u": skfem.LinearForm(lambda phi, w: (w.u + response(w.u)) * phi)})
    system = ft.discretize(model, LINE)
    np.testing.assert_allclose(system.jacobian(0, np.zeros(11)).diagonal() / system.mass.diagonal(), 2, 1e-6)


def test_a_guard_around_a_flux_does_not_hide_it_and_a_number_has_a_gradient():
    taxis = skfem.LinearForm(lambda phi, w: np.nan_to_num(w.u / w.v * dot(grad(w.v) + grad(w.V), grad(phi))))
    typed = ft.Model({"u": "lap(u) - div(u/v*grad(v))", "v": "lap(v)"})
    opaque = ft.Model({"u": "lap(u)", "v": "lap(v)"}, parameters={"V": 2}, forms={"u": taxis})
    assert_same_system(typed, opaque, LINE, order=2)
    with pytest.raises(ft.FemtaxisError, match="V jumps"):
        ft.discretize(opaque.with_parameters(V="where(x < 0.5, 0, 1)"), LINE)


def test_a_typed_current_is_not_damped_as_if_a_form_s_diffusion_were_absent():
    spread = skfem.LinearForm(lambda phi, w: -w.D * dot(grad(w.u), grad(phi)))
    opaque = ft.Model({"u": "-div(vector(1)*u)"}, parameters={"D": 1}, forms={"u": spread})
    assert_same_system(ft.Model({"u": "lap(u) - div(vector(1)*u)"}), opaque, LINE, order=2)
    with pytest.warns(ft.FemtaxisWarning, match="drift of u is too strong"):
        ft.discretize(opaque.with_parameters(D=1e-3), LINE, order=2)


def test_the_default_start_is_the_equilibrium_with_the_forms():
    forms = {"u": skfem.LinearForm(lambda phi, w: 900 * w.u / (100 + w.v) * phi)}
    forms["v"] = skfem.LinearForm(lambda phi, w: -2 * w.v * phi)
    model = ft.Model({"u": "lap(u) - 3*u", "v": "lap(v) + u"}, elliptic="v", forms=forms)
    np.testing.assert_allclose(ft.discretize(model, LINE).vector(), np.repeat([400, 200], 11))


@pytest.mark.parametrize(("text", "forms"), [("0.5*lap(u)", {"u": laplace}), ("-lap(u)", None)])
def test_bounds_do_not_hide_backward_diffusion(text, forms):
    with pytest.warns(ft.FemtaxisWarning, match="diffusion of u is negative"):
        ft.simulate(ft.Model({"u": text}, bounds=POSITIVE, forms=forms), LINE, 1e-5, initial={"u": "1 + x"})


def test_a_season_that_acts_only_on_a_large_population_is_not_stepped_over():
    cull = skfem.LinearForm(lambda phi, w: -(200 < w.t < 230) * 0.1 * np.maximum(w.u - 100, 0) * phi)
    run = ft.simulate(ft.Model({"u": "lap(u)"}, forms={"u": cull}), LINE, 365, initial={"u": 1000}, frames=1)
    np.testing.assert_allclose(run[-1]["u"], 100 + 900 * np.exp(-3), rtol=1e-3)


def test_a_front_from_a_form_moves_as_the_typed_one_and_stays_positive():
    domain, options = ft.domains.interval(60, size=0.5), {"initial": {"u": "max(1 - x, 0)"}, "frames": 3}
    typed = ft.Model({"u": "lap(u) + u*(1 - u)"}, bounds=POSITIVE)
    opaque = ft.Model({"u": "lap(u)"}, parameters={"r": 1}, bounds=POSITIVE, forms={"u": growth})
    expected, found = (ft.simulate(model, domain, 20, **options)[-1]["u"] for model in (typed, opaque))
    assert found.min() >= 0
    np.testing.assert_allclose(found, expected, atol=1e-3)


def test_a_short_pulse_in_a_form_or_in_its_parameter_is_not_stepped_over():
    for form, gain in (
        (lambda phi, w: (abs(w.t - 61) < 0.25) * phi, 0.5),
        (lambda phi, w: w.stocking * phi, 0.002),
    ):
        parameters = {"stocking": "where(abs(t - 37) < 0.001, 1, 0)"}
        model = ft.Model({"u": "lap(u)"}, parameters=parameters, forms={"u": skfem.LinearForm(form)})
        run = ft.simulate(model, LINE, 100, initial={"u": 1}, frames=1)
        assert run[-1].integral("u") - 1 == pytest.approx(gain, rel=1e-3)


def test_a_form_that_only_moves_a_population_keeps_its_total():
    drift = skfem.LinearForm(lambda phi, w: w.u * grad(phi)[0])
    model = ft.Model({"u": "lap(u)"}, forms={"u": drift})
    assert ft.simulate(model, LINE, 3, initial={"u": 2})[-1].integral("u") == pytest.approx(2, rel=1e-13)
    exact = 2 * np.exp(LINE.points[:, 0]) / (np.e - 1)
    np.testing.assert_allclose(ft.steady_state(model, LINE, guess={"u": 2})["u"], exact, rtol=1e-5)


def test_a_total_that_a_form_and_a_typed_term_keep_together_is_found():
    infection = skfem.LinearForm(lambda phi, w: 2 * w.S * w.I * phi)
    model = ft.Model({"S": "lap(S) - 2*S*I + I", "I": "lap(I) - I"}, forms={"I": infection})
    state = ft.steady_state(model, LINE, guess={"S": 1, "I": 2})
    np.testing.assert_allclose([state["S"][3], state["I"][3]], [0.5, 2.5])


def test_the_flux_of_a_form_keeps_the_bounds_and_the_mass():
    """Diffusion along the diagonal of a rough mesh, and a drift that moves the centre at the speed 1."""

    @skfem.LinearForm
    def movement(phi, w):
        return w.u * grad(phi)[0] - 0.02 * grad(w.u).sum(axis=0) * grad(phi).sum(axis=0)

    model = ft.Model({"u": "0"}, bounds={"u": (0, 1)}, forms={"u": movement})
    domain = shaken(ft.domains.rectangle(2, 1.5, size=0.1), 0.1)
    initial = {"u": "min(max(3 - 30*((x - 0.6)^2 + (y - 0.75)^2), 0), 1)"}
    first, last = ft.simulate(model, domain, 0.3, initial=initial, frames=1, rtol=1e-3)
    assert 0 <= last["u"].min() <= last["u"].max() <= 1
    assert last.integral("u") == pytest.approx(first.integral("u"), rel=1e-12)
    assert (last.integral("u*x") - first.integral("u*x")) / first.integral("u") == pytest.approx(
        0.3, rel=0.15
    )


def test_the_limiter_leaves_a_smooth_flux_alone():
    spread = skfem.LinearForm(lambda phi, w: -dot(grad(w.u), grad(phi)))
    opaque = ft.Model({"u": "0"}, bounds=POSITIVE, forms={"u": spread})
    assert_same_system(ft.Model({"u": "lap(u)"}), opaque, unit_box(3, 2, shake=0.15))


def test_a_form_that_drives_a_field_past_its_bound_is_an_error():
    model = ft.Model({"u": "lap(u)"}, bounds=POSITIVE, forms={"u": skfem.LinearForm(lambda phi, w: -1 * phi)})
    with pytest.raises(ft.SimulationError, match=r"past its bound.*form"):
        ft.simulate(model, LINE, 2, initial={"u": 1})


@pytest.mark.parametrize(
    ("form", "message"),
    [
        (lambda phi, w: w.u * phi * phi, "not linear in its test function"),
        (lambda phi, w: w.u * 1.0, "not linear in its test function"),
        (lambda phi, w: (w.u - np.mean(w.u)) * phi, "cannot use their sum, mean"),
        (lambda phi, w: w["uu"] * phi, "'uu'.*'u'"),
        (lambda phi, w: grad(w.u) * phi, "one real number for each quadrature point"),
        (lambda phi, w: float(w.u) * phi, "failed with TypeError"),
    ],
)
def test_a_faulty_form_is_named(form, message):
    with pytest.raises(ft.FemtaxisError, match=f"The form <lambda> of u.*{message}"):
        ft.discretize(ft.Model({"u": "lap(u)"}, forms={"u": skfem.LinearForm(form)}), LINE)


def test_what_cannot_take_a_form_into_account_refuses_it():
    with pytest.raises(ft.FemtaxisError, match=r"decorator @skfem\.LinearForm"):
        ft.Model({"u": "lap(u)"}, forms={"u": lambda phi, w: phi})
    model = ft.Model({"u": "lap(u) - u"}, forms={"u": skfem.LinearForm(lambda phi, w: np.sin(w.t) * phi)})
    with pytest.raises(ft.FemtaxisError, match="also has forms"):
        model.equilibria()
    with pytest.raises(ft.FemtaxisError, match="depends on the time"):
        ft.steady_state(model, LINE)


def test_a_rough_parameter_in_a_flux_is_reported():
    spread = skfem.LinearForm(lambda phi, w: -w.D * dot(grad(w.u), grad(phi)))
    model = ft.Model({"u": "0"}, parameters={"D": "where(abs(x - 0.55) < 0.01, 0, 1)"}, forms={"u": spread})
    with pytest.warns(ft.FemtaxisWarning, match="D changes within the cells"):
        ft.discretize(model, LINE)
