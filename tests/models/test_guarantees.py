"""The theorems against published values, against eigenvalues, and against runs."""

import pickle

import numpy as np
import pytest
from ripples import leading_eigenvalue
from scipy.integrate import quad

import femtaxis as ft
from femtaxis import domains, models

UNIT = domains.interval(1, size=0.02)
LONG = domains.interval(20 * np.pi, size=0.2)
FIGURE_1 = {"d": 1, "h": 1, "xi": 1, "N": 2, "l": 0, "k": 0.6}
SEASIDE = {"beta": "1 + 0.8*cos(pi*x)", "gamma": 1.2}


def row(theorem, words):
    (hypothesis,) = (h for h in theorem.hypotheses if words in h.statement)
    return hypothesis


@pytest.mark.parametrize(
    ("model", "domain", "name", "words", "side", "value"),
    [
        (models.stage_structured(), LONG, "3.2(1), stability", "alpha_k", "right", 43.897263),
        (
            models.stage_structured(),
            domains.disk(2, size=0.1),
            "3.2(1), stability",
            "alpha_k",
            "right",
            55.122779,
        ),
        (models.predator_taxis(), LONG, "4.2(2)", "(4.23)", "right", 327.134154),
        (models.predator_taxis(), LONG, "4.2(4)", "(4.26)", "right", 326.388889),
        # With h = E = 1, the paper's own (4.17).
        (models.predator_taxis(**FIGURE_1), UNIT, "4.1", "(1.6)", "right", (0.8 / (0.6 * 8 * 0.16)) ** 0.5),
        (models.sis(d=0.1, **SEASIDE), UNIT, "5.1(1)", "R0", "left", 1.046368),
        (
            models.sis(d=0.1, beta="gamma*(1 + 0.8*cos(pi*x))/1.2", gamma=1.2),
            UNIT,
            "5.1(1)",
            "R0",
            "left",
            1.046368,
        ),
        (models.fear(response="ratio"), UNIT.scaled(5.0212), "Proposition 3", "(73)", "right", 9.874301),
        (models.fear(response="ratio"), UNIT.scaled(5.0212), "on this domain", "(77)", "right", 9.854152),
        # The paper's Corollaries 4.1 and 4.2, with 1/c0 = (K + 1)² and C = 1/π or 1/(π √2).
        (models.acceleration(), UNIT, "1.2", "(1.10)", "right", (40 / 9 + 600 / 7) / (2 * np.pi**2)),
        (
            models.acceleration(response="holling2"),
            domains.rectangle(1, 1, size=0.1),
            "1.2",
            "(1.10)",
            "right",
            (125 / 64 + 600 / 7) / (4 * np.pi**2),
        ),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_published_sides(model, domain, name, words, side, value):
    hypothesis = row(ft.guarantees(model, domain)[name], words)
    assert getattr(hypothesis, side) == pytest.approx(value, rel=1e-6 if domain.dim == 1 else 5e-4)


def drawn(model, rng, names, decades):
    values = model.parameters
    return model.with_parameters(
        **{n: values[n] * 10 ** rng.uniform(-decades, decades) for n in names.split()}
    )


@pytest.mark.parametrize(
    ("model", "names", "decades", "length"),
    [
        (models.stage_structured(), "d d1 a b r eps m alpha", 0.5, 10),
        (models.predator_taxis(), "d xi l k E", 0.2, 60),
        (models.predator_taxis(**FIGURE_1 | {"k": 0.45, "h": 0.7}), "d xi k E B", 0.3, 10),
        (models.fear(response="ratio", alpha=9), "du dv alpha a M", 0.2, 3),
    ],
    ids=["stages", "crowding", "constant mortality", "fear"],
)
def test_every_guarantee_of_stability_or_instability_agrees_with_the_eigenvalues(
    model, names, decades, length
):
    rng, domain, seen = np.random.default_rng(0), UNIT.scaled(length), set()
    for _ in range(8):
        case = drawn(model, rng, names, decades)
        report = ft.guarantees(case, domain)
        for state in case.equilibria():
            label = f"({', '.join(f'{value:.6g}' for value in state.values())}) is "
            claims = [t.conclusion for t in report if t.holds and t.conclusion.startswith(label)]
            claims = {"unstable" in claim for claim in claims if "uniform disturbances" not in claim}
            if claims:
                growth = max(leading_eigenvalue(case, k * np.pi / length, state).real for k in range(12))
                assert claims == {growth > 0}
                seen |= claims
    assert seen == ({True} if model.name == "fear" else {True, False})


def test_the_critical_diffusion_is_where_a_mode_turns():
    critical = row(ft.guarantees(models.predator_taxis(), LONG)["4.2(3)"], "(4.25)").right
    growth = max(leading_eigenvalue(models.predator_taxis(d=critical), k / 20).real for k in range(10))
    assert growth == pytest.approx(0, abs=1e-9)


def test_each_of_several_equilibria_gets_its_theorems():
    model = models.predator_taxis(h=0.01, k=0.01, l=4.5)
    assert sum(min(state.values()) > 0 for state in model.equilibria()) == 3
    verdicts = [t.holds for t in ft.guarantees(model, LONG) if t.name.startswith("Theorem 4.2(1) at")]
    states = [state for state in model.equilibria() if state["u"] > 0]
    assert verdicts == [leading_eigenvalue(model, 0, state).real < 0 for state in states]


WAVES = {"u": "1 + 0.5*cos(pi*x)", "v": "1 - 0.5*cos(2*pi*x)"}


@pytest.mark.parametrize(
    ("model", "name", "t_end"),
    [
        (models.predator_taxis(**FIGURE_1), "4.1", 40),
        (models.sis(beta="3*gamma", gamma="1 + x"), "5.2", 2),
        (models.fear(response="linear"), "4.2", 4),
        (models.acceleration(dw=5), "1.2", 30),
        (models.acceleration(dw=8, response="holling2", lam=2, alpha=0.9), "1.2", 30),
        (models.acceleration(mu=0.5, gamma=3), "1.3", 15),
        (models.acceleration(mu=0.5, response="holling2", lam=2), "1.3", 10),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_the_lyapunov_functional_falls(model, name, t_end):
    theorem = ft.guarantees(model, UNIT, WAVES)[name]
    run = ft.simulate(model, UNIT, t_end, initial=WAVES, times=[0, *np.geomspace(1e-3, t_end, 30)])
    for hypothesis in theorem.hypotheses:
        stays_below = "at all times" in hypothesis.statement
        assert max(state["u"].max() for state in run) < hypothesis.right if stays_below else hypothesis.holds
    values = theorem.lyapunov(run)
    assert (np.diff(values) < 0).all()
    assert 0 < values[-1] < 0.05 * values[0]


def test_the_printed_bound_of_theorem_4_1_is_not_enough_for_its_proof():
    model = models.predator_taxis(**FIGURE_1)
    start = {"u": "50 + 10*cos(2*pi*x)", "v": "1.5 - 0.3*cos(2*pi*x)"}
    theorem = ft.guarantees(model, UNIT, start)["4.1"]
    assert row(theorem, "(1.6)").holds
    first, second = theorem.lyapunov(ft.simulate(model, UNIT, 2e-4, initial=start, frames=1))
    assert second > first + 1e-3
    assert theorem.holds is False


def test_the_functional_of_a_saturating_response_is_the_papers_integral():
    model = models.acceleration(response="holling2", lam=2, alpha=0.9)
    u, v, _ = model.equilibrium().values()
    state = ft.simulate(model, UNIT, 1e-6, initial={"u": 2, "v": 3}, frames=1)[0]
    expected = 2 - u - u * np.log(2 / u) + quad(lambda s: 1 - (v / (2 + v)) / (s / (2 + s)), v, 3)[0]
    assert ft.guarantees(model, UNIT)["1.2"].lyapunov(state) == pytest.approx(expected, rel=1e-12)


@pytest.mark.parametrize(
    ("model", "name", "start", "limit"),
    [
        (models.stage_structured(m=22), "3.5(2)", WAVES | {"w": 9}, (0, 0, 2)),
        (models.sis(**SEASIDE), "5.1(1)", WAVES, (0, 2)),
    ],
    ids=["predators", "disease"],
)
def test_a_guaranteed_extinction_happens(model, name, start, limit):
    theorem = ft.guarantees(model, UNIT, start)[name]
    assert theorem.holds
    assert str(limit) in theorem.conclusion
    end = ft.simulate(model, UNIT, 100, initial=start, frames=1)[-1]
    assert [end[field].max() for field in model.fields] == pytest.approx(limit, abs=1e-4)


@pytest.mark.parametrize(
    ("model", "name", "start", "verdict"),
    [
        (models.stage_structured(), "2.2", None, None),
        (models.stage_structured(), "2.2", {}, True),
        (models.stage_structured(M=1.5), "2.2", {}, False),
        (models.stage_structured(a="M/5"), "2.2", {}, True),
        (models.stage_structured(a="2 + x"), "2.2", None, False),
        (models.stage_structured(d=-1), "2.2", None, False),
        (models.stage_structured(m=22), "3.5(2)", WAVES | {"w": 0}, False),
        (models.predator_taxis(**FIGURE_1), "4.1", WAVES, None),
        (models.predator_taxis(**FIGURE_1 | {"xi": 0}), "4.1", WAVES, True),
        (models.predator_taxis(**FIGURE_1 | {"xi": 1.03}), "4.1", WAVES, False),
        (models.predator_taxis(sensitivity="2*v"), "4.2(1)", None, False),
        (models.predator_taxis(k=2), "4.2(1)", None, False),
        (models.sis(**SEASIDE), "5.1(3)", None, True),
        (models.sis(**SEASIDE), "5.2", WAVES, False),
        (models.sis(beta=0.5), "5.1(3)", None, False),
        (models.sis(beta="0.5 + t"), "5.1(1)", None, False),
        (models.sis(beta="where(x < 0.5, 0.1, 0.2)"), "5.1(1)", None, False),
        (models.sis(xi=3), "5.2", WAVES, False),
        (models.fear(), "Proposition 2", None, False),
        (models.fear(m2=0), "Proposition 2", None, True),
        (models.fear(response="linear", alpha=0.6), "4.2", WAVES, False),
        (models.fear(response="linear", du=0.1), "4.2", WAVES, False),
        (models.fear(response="linear", du=0.1, taxis=False), "4.2", WAVES, True),
        (models.fear(response="ratio", alpha=12), "Proposition 3", None, False),
        (models.acceleration(mu=0.5, growth="allee"), "1.3", WAVES, False),
        (models.acceleration(mu=0.5, response="holling3"), "1.3", WAVES, False),
        (models.acceleration(mu=0.5, response="holling2", K=2), "1.3", WAVES, False),
    ],
    ids=lambda value: getattr(value, "name", None),
)
def test_verdicts(model, name, start, verdict):
    assert ft.guarantees(model, UNIT, start)[name].holds is verdict


@pytest.mark.parametrize(
    "preset",
    [
        models.stage_structured(),
        models.predator_taxis(),
        models.sis(),
        models.fear(response="linear"),
        models.fear(response="ratio"),
        models.acceleration(response="holling2"),
    ],
    ids=lambda model: model.name,
)
def test_any_parameter_may_be_zero_negative_or_varying(preset):
    domain = UNIT.scaled(3)
    for name in sorted(preset.parameters.keys() - {"M"}):
        for value in (0, -1, "1 + x"):
            report = ft.guarantees(preset.with_parameters(**{name: value}), domain)
            assert not any(
                "nan" in t.conclusion or "inf" in t.conclusion for t in report if t.holds is not False
            )


def test_a_domain_in_two_pieces_has_no_guarantee():
    pieces = ft.Domain([[0], [1], [2], [3]], [[0, 1], [2, 3]]).refined(3)
    assert {theorem.holds for theorem in ft.guarantees(models.sis(beta=0.5), pieces)} == {False}


def test_only_an_unchanged_preset_has_theorems():
    preset = models.stage_structured()
    assert len(ft.guarantees(pickle.loads(pickle.dumps(preset.with_parameters(alpha=1))), UNIT)) == 7
    impostor = ft.Model({"u": "lap(u)"}, name="stage_structured")
    for model in (preset.with_boundary(ft.Dirichlet("u", 0)).with_parameters(a=3), impostor, models.skt()):
        report = ft.guarantees(model, UNIT)
        assert len(report) == 0
        assert repr(report).startswith("No guarantees")


def test_the_table_shows_both_sides_and_only_the_conclusions_that_hold():
    report = ft.guarantees(models.stage_structured(), LONG)
    assert "60 < 43.89726" in repr(report)
    assert "(0.769231, 1.31868, 0.571429) is unstable" in repr(report)
    assert "asymptotically stable" not in repr(report)
    assert "60 &lt; 43.89726" in report._repr_html_()


def test_bad_requests():
    report = ft.guarantees(models.stage_structured(), UNIT)
    with pytest.raises(ft.FemtaxisError, match=r"Choose from: 'Theorem 3.5\(1\), stability'"):
        report["3.5"]
    with pytest.raises(ft.FemtaxisError, match="no Lyapunov functional"):
        report["2.2"].lyapunov([])
    with pytest.raises(ft.FemtaxisError, match="State or a Run"):
        ft.guarantees(models.acceleration(), UNIT)["1.2"].lyapunov(WAVES)
    with pytest.raises(ft.FemtaxisError, match="A model is needed"):
        ft.guarantees(models.sis, UNIT)
    with pytest.raises(ft.FemtaxisError, match="domain"):
        ft.guarantees(models.sis(), None)
