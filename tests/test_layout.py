import ast
from pathlib import Path

import pytest

import femtaxis

ROOT = Path(femtaxis.__file__).parent
FLOW = [
    "support",
    "runtime",
    "equations",
    "models",
    "domains",
    "solvers",
    "discretize",
    "results",
    "diagnostics",
    "simulation",
]
FLOW += ["stability", "bifurcation", "sweeps", "cli"]


def imported_folders(file):
    package = ("femtaxis", *file.relative_to(ROOT).parts[:-1])
    for node in ast.walk(ast.parse(file.read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            base = [
                *(package[: len(package) + 1 - node.level] if node.level else ()),
                *(node.module or "").split("."),
            ]
            names = [[*filter(None, base), alias.name] for alias in node.names]
        else:
            names = [alias.name.split(".") for alias in node.names] if isinstance(node, ast.Import) else []
        yield from (name[1] for name in names if name[0] == "femtaxis" and name[1:] and name[1] in FLOW)


@pytest.mark.parametrize("folder", FLOW)
def test_a_folder_imports_only_from_those_above_it(folder):
    allowed = {"support", "runtime", folder} if folder == "solvers" else set(FLOW[: FLOW.index(folder) + 1])
    imports = {
        (file.name, other) for file in (ROOT / folder).rglob("*.py") for other in imported_folders(file)
    }
    assert imports
    assert not {(name, other) for name, other in imports if other not in allowed}


def test_no_text_is_ever_run():
    forbidden = {"eval", "exec", "sympify", "lambdify", "parse_expr"}
    calls = {
        (file.name, getattr(node.func, "attr", getattr(node.func, "id", None)))
        for file in ROOT.rglob("*.py")
        for node in ast.walk(ast.parse(file.read_text(encoding="utf-8")))
        if isinstance(node, ast.Call)
    }
    assert not {(name, call) for name, call in calls if call in forbidden}
