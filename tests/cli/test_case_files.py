import json

import numpy as np
import pytest
from numpy.testing import assert_allclose

import femtaxis as ft
from femtaxis.cli.case import CaseFile

PLAIN = """
[domain]
shape = "interval"
length = 2
size = 0.5

[model]
parameters = { d = 0.5, k = -1 }
equations = { u = "d*lap(u) + k*u" }  # it's "plain"

[initial]
u = 1

[simulate]
t_end = 1
"""


@pytest.fixture
def case(tmp_path):
    def read(text, *changes, encoding="utf-8"):
        file = tmp_path / "cas é.TOML"
        file.write_bytes(text.encode(encoding))
        return CaseFile(str(file), changes)

    return read


def test_a_whole_model(case):
    model = case("""
        [model]
        name = "mine"
        vectors = ["w"]
        elliptic = ["v"]
        bounds = { u = [0, "M"], v = [-inf, inf] }
        parameters = { M = 3, K = "1 + x", r = { east = 2, default = "K" } }
        [model.equations]
        u = "lap(u) + r"
        v = "lap(v) + u - v"
        w = "lap(w)"
        [[model.boundary]]
        field = "u"
        dirichlet = 0
        on = ["left", "top"]
        [[model.boundary]]
        field = "v"
        flux = "-2*v"
    """).model
    assert (model.name, model.fields, model.vectors, model.elliptic) == (
        "mine",
        ("u", "v", "w"),
        ("w",),
        ("v",),
    )
    assert model.bounds == {"u": (0, "M"), "v": (None, None)}
    assert model.parameters == {"M": 3, "K": "1 + x", "r": {"east": 2, "default": "K"}}
    assert model.boundary == (ft.Dirichlet("u", 0, on=["left", "top"]), ft.Flux("v", "-2*v"))


def test_a_preset_takes_options_and_changes(case):
    text = '[model]\npreset = "keller_segel"\nelliptic = true\nparameters = { chi = 3 }'
    model, expected = (
        case(text, "M=4", "r=.5").model,
        ft.models.keller_segel(elliptic=True, chi=3, M=4, r=0.5),
    )
    assert (model.equations, model.parameters, model.elliptic) == (
        expected.equations,
        expected.parameters,
        ("v",),
    )
    assert case(text, "elliptic=False").model.elliptic == ()


def test_a_domain_is_scaled_extruded_refined_and_named(case):
    domain = case("""
        [domain]
        shape = "rectangle"
        width = 2
        height = 1
        size = 1
        scale = 2
        extrude = { depth = "100*(1 + x)", factor = 0.01, layers = 2 }
        refine = 1
        boundaries = { inlet = "x < 0.001" }
        regions = { east = "x > 2" }
    """).domain
    assert domain.measure == pytest.approx(24)
    assert len(domain.cells) == 4 * 3 * 2 * 8
    assert domain.cell_measures[domain.regions["east"]].sum() == pytest.approx(16)
    assert not domain.points[domain.boundaries["inlet"], 0].any()


def test_inputs_are_relative_to_the_case_and_the_output_is_not(femtaxis, tmp_path):
    for folder in "cases", "données 1":
        (tmp_path / folder).mkdir()
    ft.domains.rectangle(2, 1, size=0.5).write(tmp_path / "données 1/pond.vtu")
    grid = "ncols 4\nnrows 3\nxllcorner -1\nyllcorner -1\ncellsize 1\n" + "0.5 1.5 2.5 3.5\n" * 3
    (tmp_path / "données 1/food.asc").write_text(grid)
    text = r"""
        domain.file = '..\données 1\pond.vtu'
        model.equations.u = "food"
        model.parameters.food = { map = "../données 1/food.asc", method = "linear" }
        simulate = { t_end = 2, frames = 1, output = "out/first.pvd" }
    """
    (tmp_path / "cases/pond.toml").write_text(text, encoding="utf-8")
    femtaxis("run", "cases/pond.toml", "--set", "initial.u=0")
    run = ft.load(tmp_path / "out/first.pvd")
    assert_allclose(run[-1]["u"], 2 * (1 + run.domain.points[:, 0]), rtol=1e-4)
    changes = ["--set", "initial.from=../out/first.pvd", "--set", "simulate.output=second.pvd"]
    report = json.loads(femtaxis("run", "cases/pond.toml", *changes, "--json").stdout)
    assert report["fields"]["u"]["mean"] == pytest.approx(8, rel=1e-4)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(" = ", "\u00a0=\u00a0"), "utf-8"),
        (PLAIN.replace("-1", "−1"), "utf-8"),
        (PLAIN.replace('"interval"', "“interval”"), "utf-8"),
    ],
)
def test_files_as_people_save_them(case, text, encoding):
    read = case(text, encoding=encoding)
    assert (read.domain.measure, read.model.parameters, read.initial) == (2, {"d": 0.5, "k": -1}, {"u": 1})


def test_greek_keys_need_no_quotes_and_texts_are_left_alone(case):
    text = "[model]\nname = '“a” − β = 1'\nparameters = { α = 2 }\nequations = { ρ = \"α·Δρ − ρ²\" }"
    model = case(text, "alpha=3").model
    assert (model.name, model.fields, model.parameters) == ("“a” − β = 1", ("ρ",), {"α": 3})


def test_set_changes_any_key(case):
    read = case(
        PLAIN, "d = 1 + x", "scale=3", "domain.size=1", "model.parameters.k=2", "simulate.times=[0, 1]"
    )
    assert read.model.parameters == {"d": "1 + x", "k": 2}
    assert np.array_equal(read.domain.points[:, 0], [0, 3, 6])
    assert read.table("simulate") == {"t_end": 1, "times": [0, 1]}


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[simulate]", "[simulation]", "Did you mean 'simulate'"),
        ("t_end", "tend", "In [simulate] of case.toml: Unknown key 'tend'. Did you mean 't_end'"),
        ("t_end = 1", "", "t_end is missing"),
        ("shape", "shap", "Did you mean 'shape'"),
        ("interval", "intervall", "Did you mean 'interval'"),
        ("length", "lenght", "Did you mean 'length'"),
        ("length = 2", "length = 2\nfile = 'a.msh'", "not both"),
        ("parameters", "params", "Did you mean 'parameters'"),
        ("equations", "equation", "Did you mean 'equations'"),
        ("u = 1", "U = 1", "Did you mean 'u'"),
        ("u = 1", "u = true", "not true"),
        ("u = 1", "u = 'start.tif'", "{ map = 'start.tif' }"),
        ("u = 1", "u = { map = 'a.tif', fil = 0 }", "Did you mean 'fill'"),
        ("u = 1", "u = 1 + x", "need quotes"),
        ("size = 0.5", "size = 0,5", "Line 5 of case.toml is not valid TOML"),
        ("size = 0.5", "size = 0,5", "0.5, not 0,5"),
        ("size = 0.5", "size = 0.5\nsize = 1", "only once"),
        ("t_end = 1", 't_end = 1\noutput = "out\\test.pvd"', "with / instead"),
        ("t_end = 1", 't_end = 1\noutput = "out\\my.pvd"', "with / instead"),
        ("[domain]", "format = 2\n[domain]", "Upgrade"),
        ("[domain]", "format = 0\n[domain]", "format must be a whole number"),
        ("[domain]", '[model.forms]\nu = "grazing"\n[domain]', "cannot hold forms"),
        ("[initial]", "bounds = { u = 0 }\n[initial]", "[0, inf]"),
        ("[initial]", "boundary = [{ field = 'u', dirichlett = 0 }]\n[initial]", "Did you mean 'dirichlet'"),
        ("k*u", "__import__('os')", "^"),
    ],
)
def test_a_mistake_gets_one_message(femtaxis, tmp_path, old, new, message):
    (tmp_path / "case.toml").write_text(PLAIN.replace(old, new))
    result = femtaxis("run", "case.toml", status=1)
    assert message in result.stderr
    assert (result.stdout, result.stderr.count("Error:")) == ("", 1)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ("dd=1", "Did you mean 'd'"),
        ("t_end=2", "simulate.t_end"),
        ("d", "NAME=VALUE"),
        ("initial.u.a=1", "not a table"),
    ],
)
def test_a_mistake_in_set(case, change, message):
    with pytest.raises(ft.FemtaxisError, match=message):
        _ = case(PLAIN, change).model
