"""The rules of docs/architecture.md."""

import ast
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import femtaxis

ROOT = Path(femtaxis.__file__).parent
FILES = frozenset(ROOT.rglob("*.py"))
FLOW = [
    "support", "runtime", "equations", "models", "solvers", "domains", "discretize", "results", "diagnostics",
    "simulation", "stability", "sweeps", "bifurcation", "cli",
]  # fmt: skip


@pytest.fixture(scope="module")
def trees():
    """Not a global, since a sweep's fingerprint walks those of all test modules."""
    return {file: list(ast.walk(ast.parse(file.read_text(encoding="utf-8")))) for file in FILES}


def module_file(parts):
    path = ROOT.joinpath(*parts[1:])
    return next((file for file in (path / "__init__.py", path.with_suffix(".py")) if file in FILES), None)


def imports(file, trees):
    """Yield each of the package's files that one imports, late or only for types too, and the name taken."""
    package = ("femtaxis", *file.relative_to(ROOT).parts[:-1])
    for node in trees[file]:
        if isinstance(node, ast.ImportFrom):
            base = [*(package[: len(package) + 1 - node.level] if node.level else ())]
            paths = [
                [*base, *filter(None, (node.module or "").split(".")), alias.name] for alias in node.names
            ]
        else:
            paths = [alias.name.split(".") for alias in node.names] if isinstance(node, ast.Import) else []
        for path in paths:
            if path[0] == "femtaxis":
                yield module_file(path) or module_file(path[:-1]), path[-1]


def folder_of(file):
    return file.relative_to(ROOT).parts[0]


def is_private(name):
    return name.startswith("_") and not name.startswith("__")


def test_every_folder_has_its_place_and_its_tests():
    assert {folder_of(file) for file in FILES if file.parent != ROOT} == set(FLOW)
    assert all((Path(__file__).parent / folder).is_dir() for folder in FLOW)


@pytest.mark.parametrize("folder", FLOW)
def test_a_folder_imports_only_from_those_above_it(folder, trees):
    allowed = {"support", "runtime", folder} if folder == "solvers" else set(FLOW[: FLOW.index(folder) + 1])
    found = {
        (file, other) for file in FILES if folder_of(file) == folder for other, _ in imports(file, trees)
    }
    assert found
    assert not {(file, other) for file, other in found if folder_of(other) not in {*allowed, "_version.py"}}


def test_no_modules_import_each_other_in_a_circle(trees):
    graph = {file: {other for other, _ in imports(file, trees)} - {file} for file in FILES}
    assert len(list(TopologicalSorter(graph).static_order())) == len(FILES)


def test_no_private_name_is_used_outside_its_folder(trees):
    owners, uses = {}, set()
    for file, nodes in trees.items():
        for node in nodes:
            name = getattr(node, "attr", None) or getattr(node, "id", None) or getattr(node, "name", None)
            if not (isinstance(name, str) and is_private(name)):
                continue
            is_own = not isinstance(node, ast.Attribute) or getattr(node.value, "id", None) in ("self", "cls")
            if not is_own:
                uses.add((name, file))
            elif isinstance(node, ast.FunctionDef | ast.ClassDef) or isinstance(
                getattr(node, "ctx", None), ast.Store
            ):
                owners.setdefault(name, set()).add(file.parent)
    assert owners and uses
    # A name that no folder defines is another library's.
    assert not {(name, file) for name, file in uses if name in owners and file.parent not in owners[name]}
    taken = {
        (name, file, other) for file in FILES for other, name in imports(file, trees) if is_private(name)
    }
    assert not {(name, file) for name, file, other in taken if other.parent != file.parent}


def test_each_class_name_has_one_meaning(trees):
    names = Counter(node.name for nodes in trees.values() for node in nodes if isinstance(node, ast.ClassDef))
    assert not [name for name, count in names.items() if count > 1 and not is_private(name)]


def called(trees, *functions):
    return {
        file.relative_to(ROOT).as_posix()
        for file, nodes in trees.items()
        for node in nodes
        if isinstance(node, ast.Call)
        and getattr(node.func, "attr", getattr(node.func, "id", None)) in functions
    }


def test_sparse_matrices_are_factorised_in_one_file(trees):
    assert called(trees, "splu", "spilu", "spsolve", "factorized") == {"solvers/linear/direct.py"}


def test_no_text_is_ever_run(trees):
    assert not called(trees, "eval", "exec", "sympify", "lambdify", "parse_expr")
