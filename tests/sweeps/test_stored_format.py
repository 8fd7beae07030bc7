"""The sweeps in stored/ are in each format so far. Every release must use them: never remake them."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from click.testing import CliRunner

import femtaxis as ft
from femtaxis.cli.main import main

LINE = ft.Domain([[0], [1], [3]], [[0, 1], [1, 2]], boundaries={"left": [[0]]}, regions={"wood": [1]})
MODEL = ft.Model(
    {"u": "d*lap(u) + r*u"},
    parameters={"d": "1 + x", "r": {"wood": 2}},
    bounds={"u": (0, None)},
    boundary=[ft.Dirichlet("u", 0, on="left")],
)
VALUES = [1, 2.5, "text", None, (True, 1j), {"key": [1]}, np.eye(2), LINE, MODEL]
NAMES = [
    ft.threshold,
    ft.simulate,
    ft.FemtaxisError,
    ft.Map,
    ft.Domain.scaled,
    ft.models.sis,
    ft.models.sis(),
]


@pytest.fixture
def stored(tmp_path):
    return shutil.copytree(Path(__file__).with_name("stored"), tmp_path / "stored")


def test_every_kind_of_value_finds_its_case_and_only_the_rest_runs(stored):
    grid = {"value": [*VALUES, "new"]}
    table = ft.sweep(lambda value: {"place": -1}, grid, output=stored / "values_1.csv", reuse=True)
    assert table.place.tolist() == [*range(len(VALUES)), -1]
    row = table.iloc[0]
    assert (row.far, row.z, row.nested, row.grid.tolist()) == (np.inf, 1j, {"a": [None, "b"]}, [[1, 2]])


def test_the_packages_own_functions_and_classes_find_their_cases_wherever_they_are_defined(stored):
    table = ft.sweep(lambda value: {"place": -1}, {"value": NAMES}, output=stored / "names_1.csv", reuse=True)
    assert table.place.tolist() == list(range(len(NAMES)))


def test_a_case_with_a_record_of_its_inputs_is_found(stored):
    table = ft.sweep(lambda a: {"y": -1}, {"a": [3]}, output=stored / "inputs_2.csv", reuse=True)
    assert table.y.tolist() == [9]


def test_the_command_reuses_its_cases(stored, monkeypatch):
    monkeypatch.chdir(stored)
    files = set(stored.glob("case_1_cases/*.json"))
    arguments = ["sweep", "case_1.toml", "--reuse", "--json"]
    rows = json.loads(CliRunner().invoke(main, arguments, catch_exceptions=False).stdout)
    assert [row["growth_rate"] for row in rows] == pytest.approx([-1, -2.5])
    assert set(stored.glob("case_1_cases/*.json")) == files


@pytest.mark.parametrize(
    ("index", "message"),
    [('{"format": 99, "femtaxis": "7.0"}', "format 99, from femtaxis 7.0.*Upgrade"), ("[1]", "damaged")],
)
def test_a_later_format_is_told_from_damage(stored, index, message):
    (stored / "values_1_cases" / "sweep.json").write_text(index)
    with pytest.raises(ft.FemtaxisError, match=message):
        ft.sweep(lambda value: {}, {"value": [1]}, output=stored / "values_1.csv")
