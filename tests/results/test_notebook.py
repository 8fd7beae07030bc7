from xml.etree import ElementTree

import matplotlib.pyplot as plt
import pytest
from matplotlib.mathtext import MathTextParser

import femtaxis as ft
from femtaxis.equations.typeset import typeset


def cells(result):
    return [[cell.text for cell in row] for row in ElementTree.fromstring(result._repr_html_()).iter("tr")]


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        (
            "d1*lap(u) - div(chi*u*grad(v))",
            r"d_{1} \, \Delta u - \nabla \cdot \left(\chi \, u \, \nabla v\right)",
        ),
        (
            "where(c > 0, a, b)",
            r"\left(\begin{cases} a & \text{if } c > 0 \\ b & \text{otherwise} \end{cases}\right)",
        ),
        ("v + u - u", "v + u - u"),
        ("a - (b - c)", r"a - \left(b - c\right)"),
        ("a*b/(1 + c)*d", r"\frac{a \, b}{1 + c} \, d"),
        ("(a + b)/c*d", r"\frac{a + b}{c} \, d"),
        ("(a + b)*-c", r"\left(a + b\right) \, \left(- c\right)"),
        ("-u^2", "- {u}^{2}"),
        ("(-u)^2", r"{\left(- u\right)}^{2}"),
        ("2*3e-4", r"2 \times 3 \times 10^{-4}"),
        ("lap(u)^2", r"{\left(\Delta u\right)}^{2}"),
        ("α*k_max*prey", r"\alpha \, k_{\text{max}} \, \text{prey}"),
        ("_a_b", r"\text{}\_\text{a}\_\text{b}"),
        ("(a < 1 or b >= 2) and c > 0", r"\left(a < 1 \text{ or } b \geq 2\right) \text{ and } c > 0"),
    ],
)
def test_an_equation_reads_as_typed(text, latex):
    assert typeset(text) == latex


@pytest.mark.parametrize("name", ft.models.__all__)
def test_every_preset_is_valid_latex(name):
    for line in getattr(ft.models, name)()._repr_latex_().splitlines()[1:-1]:
        # Matplotlib's parser knows no environments, so cases become a plain group.
        group = line.replace(r"\begin{cases}", "{").replace(r"\end{cases}", "}")
        MathTextParser("path").parse("$" + group.replace("&", "").replace("\\\\", "") + "$")


def test_a_model_shows_its_conditions_and_keeps_names_as_text():
    wall = ft.Dirichlet("u", 0, on=r"}$$<b>\input{x}")
    model = ft.Model({"u": "K*v", "v": "lap(v) - v"}, parameters={"K": abs}, elliptic=["v"], boundary=[wall])
    first, second, condition, parameters = model._repr_latex_().splitlines()[1:-1]
    assert first.startswith(r"\partial_t u &= K") and second.startswith(r"0 &= \Delta v")
    assert "input" in condition and not any(sign in condition for sign in ("$", "<", r"\input", "{x}"))
    assert parameters.startswith("&K = ")


def test_results_are_tables_whose_names_stay_text(heat):
    name = "<script>$a & b$"
    assert ["regions", name] in cells(ft.domains.interval(2, size=1).with_region(name, "x < 1"))
    run = heat()
    assert ["frames", "5"] in cells(run)
    assert cells(run[0]) == [["field", "min", "max"], ["u", "1", "3"]]


@pytest.mark.parametrize("backend", ["inline", "module://matplotlib_inline.backend_inline", "widget"])
def test_a_figure_that_a_cell_returns_is_not_shown_again_at_its_end(heat, backend, monkeypatch):
    run = heat()
    model = run.model.with_parameters(d=2)
    spectrum = ft.spectrum(run.domain, 2)
    branch = ft.continuation(model, run.domain, "d", between=(1, 2), start={"u": 1})
    figures = [each.plot() for each in (run.domain, run, run[-1], spectrum, branch)]
    monkeypatch.setattr(plt, "get_backend", lambda: backend)
    for figure in figures:
        assert plt.fignum_exists(figure.number)
        figure._repr_mimebundle_(include=None, exclude=None)
        assert plt.fignum_exists(figure.number) == (backend == "widget")
