import numpy as np
import pytest

import femtaxis as ft
from femtaxis import FemtaxisError, FemtaxisWarning

LINE = ft.domains.interval(1, size=0.1)
SEIR = ft.Model(
    {"S": "1 - S - beta*S*I", "E": "lap(E) + beta*S*I - 1.5*E", "I": "lap(I) + E - 0.8*I", "R": "0.5*I - R"},
    parameters={"beta": 3},
)
NEW = {"E": "beta*S*I"}
SIS = ft.Model(
    {"S": "lap(S) - b*S*I/(S + I) + g*I", "I": "d*lap(I) + b*S*I/(S + I) - g*I"},
    parameters={"b": "1 + 0.8*cos(pi*x)", "g": 1.2, "d": 0.1},
)
STANDARD = {"I": "b*S*I/(S + I)"}


def number(model, infections, domain=LINE, **options):
    return ft.reproduction_number(domain, model=model, infections=infections, **options)


@pytest.mark.parametrize("options", [{}, {"state": {"S": 0.7}}, {"assembly": "scikit-fem", "order": 1}])
def test_seir_has_the_product_of_its_stages(options):
    assert number(SEIR, NEW, **options) == pytest.approx(3 / (1.5 * 0.8), rel=1e-10)


def test_sis_on_a_patchy_plot_has_its_rayleigh_quotient():
    plot = ft.domains.rectangle(2, 1, size=0.15).with_region("marsh", "(x < 0.6)")
    rates = {"b": {"marsh": 3, "default": 0.5}, "g": "1 + y"}
    expected = ft.reproduction_number(plot, transmission=rates["b"], recovery=rates["g"], diffusion=0.1)
    assert number(SIS.with_parameters(**rates), STANDARD, plot) == pytest.approx(expected, rel=1e-8)


def test_hosts_and_vectors_give_a_square_root_and_the_hosts_settle_by_themselves():
    model = ft.Model(
        {
            "H": "lap(H) + H*(2 - H) - H*W",
            "I": "lap(I) + H*W - I",
            "V": "3 - V - V*I",
            "W": "lap(W) + V*I - 0.5*W",
        },
        boundary=[ft.Dirichlet("I", 0), ft.Dirichlet("W", 0)],
    )
    expected = np.sqrt(2 * 3 / ((1 + np.pi**2) * (0.5 + np.pi**2)))
    assert number(model, {"I": "H*W", "W": "V*I"}, order=4) == pytest.approx(expected, rel=1e-9)


def test_a_river_washes_the_infected_out():
    model = ft.Model({"I": "0.1*lap(I) - div(vector(1)*I) + 4*I - I"}, boundary=[ft.Dirichlet("I", 0)])
    expected = 4 / (1 + 1 / 0.4 + 0.1 * (np.pi / 20) ** 2)
    assert number(model, {"I": "4*I"}, ft.domains.interval(20, size=0.2)) == pytest.approx(expected, rel=1e-6)


def test_infection_at_a_distance_and_through_the_walls_of_a_ring():
    model = ft.Model({"S": "1 - S - b*S*mean(I)", "I": "lap(I) + b*S*mean(I) - 2*I"}, parameters={"b": "6*x"})
    assert number(model, {"I": "b*S*mean(I)"}, LINE.periodic("left", "right")) == pytest.approx(1.5)


def test_r0_is_one_where_the_disease_invades():
    model = ft.Model(SEIR.equations, parameters={"beta": "c*exp(-3*x)", "c": 1})
    onset = ft.threshold(model, LINE, "c", between=(1, 9), state={"S": 1, "E": 0, "I": 0, "R": 0})
    assert number(model, NEW) == pytest.approx(1 / onset.value, rel=1e-7)


def test_a_closed_population_needs_its_state():
    sir = ft.Model({"S": "lap(S) - S*I", "I": "lap(I) + S*I - I", "R": "lap(R) + I"})
    with pytest.raises(FemtaxisError, match="several totals"):
        number(sir, {"I": "S*I"})
    assert number(sir, {"I": "S*I"}, state={"S": "8*x"}) == pytest.approx(4)


def test_hosts_that_would_leave_their_state_are_told():
    model = ft.Model({"S": "lap(S) + S*(S - 1) - S*I", "I": "lap(I) + S*I - 2*I"})
    with pytest.warns(FemtaxisWarning, match="itself unstable"):
        assert number(model, {"I": "S*I"}, state={"S": 1}) == pytest.approx(0.5)


def test_seasons_in_which_hosts_and_vectors_take_turns():
    terms = {"u": "where(mod(t, 1) < 0.5, 0, v)", "v": "where(mod(t, 1) < 0.5, u, 0)"}
    model = ft.Model({field: f"lap({field}) - {field} + {term}" for field, term in terms.items()})
    assert number(model, terms, period=1) == pytest.approx(1 / (4 * np.sinh(0.5)), rel=1e-6)


def test_seasonal_transmission_meets_seasonal_hosts():
    """S = 1 + (sin t − cos t)/2, and with one infected field R0 is the mean of β S over the loss."""
    equations = {"S": "1 + sin(t) - S - b*S*I", "I": "lap(I) + b*S*I - I"}
    model = ft.Model(equations, parameters={"b": "2*(1 + cos(t))"}, boundary=[ft.Dirichlet("I", 0)])
    assert number(model, {"I": "b*S*I"}, period="2*pi") == pytest.approx(1.5 / (1 + np.pi**2), rel=1e-4)


def test_a_mesh_that_misses_the_peak_is_told():
    with pytest.warns(FemtaxisWarning, match="too coarse for the infected"):
        number(SIS.with_parameters(b="3*exp(-30*x)", d=1e-5), STANDARD, order=1)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"infections": None}, "infections names"),
        ({"infections": {"X": "I"}}, "X"),
        ({"infections": {"E": "beta*S*J"}}, "J"),
        ({"infections": {"S": "I"}}, "no disease-free state"),
        ({"infections": {"S": "beta*S*I"}}, "that sign and size"),
        ({"infections": {"E": "-I"}}, "negative"),
        ({"infections": {"E": "2*beta*S*I"}}, "does not contain"),
        ({"infections": {"E": "9*I"}}, "does not contain"),
        ({"model": ft.Model({"I": "sqrt(I) - I"}), "infections": {"I": "sqrt(I)"}}, "cannot be linearised"),
        ({"infections": {"E": "S*I"}}, "do not die out"),
        ({"state": {"S": 1, "I": 0.1}}, "has some I"),
        ({"recovery": 1}, "either"),
        ({"model": SEIR.with_parameters(beta="3 + sin(t)")}, "time t"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(FemtaxisError, match=message):
        ft.reproduction_number(LINE, **{"model": SEIR, "infections": NEW} | options)
