"""The manual is run: its Python blocks, its case files and the docstrings' examples."""

import doctest
import importlib
import re
import shutil
import subprocess
import sys
from pathlib import Path
from textwrap import dedent
from types import ModuleType

import matplotlib.pyplot as plt
import pytest

import femtaxis as ft
from femtaxis.cli.case import CaseFile

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
FENCE = re.compile(r"^( *)```(\w*)[^\n]*\n(.*?)^\1```", re.MULTILINE | re.DOTALL)


def blocks(page, language):
    """Return the blocks in a language, padded so that an error names its line of the page."""
    text = page.read_text(encoding="utf-8")
    found = (block for block in FENCE.finditer(text) if block[2] == language)
    return ["\n" * text.count("\n", 0, block.start(3)) + dedent(block[3]) for block in found]


def pages_with(language):
    return pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, language)], ids=lambda p: p.name)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """A working folder with a copy of the checkout's meshes."""
    shutil.copytree(ROOT / "meshes", tmp_path / "meshes")
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@pages_with("python")
def test_python_blocks_run(page, folder, monkeypatch):
    if page.name == "README.md":  # whoever installs a wheel has nothing else
        shutil.rmtree(folder / "meshes")
    # As in a notebook: a main module that has no file.
    main = ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", main)
    for block in blocks(page, "python"):
        exec(compile(block, page, "exec"), vars(main))  # noqa: S102


@pages_with("py")
def test_blocks_that_need_more_than_this_machine_compile(page):
    for block in blocks(page, "py"):
        compile(block, page, "exec")


@pages_with("toml")
def test_case_files_are_understood(page, folder):
    for block in blocks(page, "toml"):
        (folder / "case.toml").write_text(block, encoding="utf-8")
        case = CaseFile("case.toml")
        if "domain" in case and "model" in case:
            assert case.domain.measure > 0
            assert set(case.initial or {}) <= set(case.model.fields)


@pytest.mark.parametrize(
    "module",
    [
        ".".join(file.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__")
        for file in sorted((ROOT / "femtaxis").rglob("*.py"))
        if ">>> " in file.read_text(encoding="utf-8")
    ],
)
def test_docstring_examples(module, folder):
    failed, tried = doctest.testmod(importlib.import_module(module), extraglobs={"ft": ft}, verbose=False)
    assert tried and not failed


def test_the_reference_has_every_public_name():
    text = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    listed = {path.rpartition(".")[2] for path in re.findall(r"^::: (\S+)", text, re.MULTILINE)}
    public = {*ft.__all__, *ft.domains.__all__, *ft.models.__all__} - {"__version__", "domains", "models"}
    assert not public - listed


def test_the_site_builds(tmp_path):
    pytest.importorskip("mkdocstrings")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", tmp_path]
    build = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert build.returncode == 0, build.stderr
