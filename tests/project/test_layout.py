"""Each folder imports only those before it, and no modules import each other in a circle."""

import ast
import tomllib
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import parabolix as pb

ROOT = Path(__file__).parents[2]
ORDER = (
    *("jit", "operators", "symbolic", "solvers", "grids", "assembly", "timestepping"),
    *("engine", "accuracy", "api", "analysis", "finance"),
)


def module_of(path):
    parts = path.relative_to(ROOT).with_suffix("").parts
    return ".".join(("parabolix", *parts[parts[0] == "api" :])).removesuffix(".__init__")


FILES = {module_of(path): path for folder in ORDER for path in (ROOT / folder).rglob("*.py")}


def folder_of(module):
    return FILES[module].relative_to(ROOT).parts[0]


def names_used(module):
    """The dotted names that it imports, or reads off `pb`."""
    for node in ast.walk(ast.parse(FILES[module].read_text(encoding="utf-8"))):
        if isinstance(node, ast.ImportFrom):
            assert node.level == 0, module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)
        elif isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "pb":
            yield f"parabolix.{node.attr}"


def imports_of(module):
    ours = (name for name in names_used(module) if name.partition(".")[0] == "parabolix")
    return {name if name in FILES else name.rpartition(".")[0] for name in ours}


def modules_in(folder):
    return [module for module in FILES if folder_of(module) == folder and module != "parabolix"]


@pytest.mark.parametrize("folder", ORDER)
def test_imports_point_to_earlier_folders(folder):
    allowed = ORDER[: ORDER.index(folder) + 1]
    for module in modules_in(folder):
        used = imports_of(module) - {"parabolix.errors"}
        assert {name for name in used if folder_of(name) not in allowed} == set(), module


def test_there_are_no_circles():
    order = TopologicalSorter({module: imports_of(module) for module in FILES}).static_order()
    assert set(order) == set(FILES)


def test_finance_uses_only_public_names():
    names = {name for module in modules_in("finance") for name in names_used(module)}
    used = {name.split(".")[1] for name in names if name.startswith("parabolix.")}
    assert used <= {*pb.__all__, "finance"}


@pytest.mark.parametrize("folder", ["operators", "solvers", "timestepping"])
def test_numerical_folders_know_no_sympy(folder):
    names = {name for module in modules_in(folder) for name in names_used(module)}
    assert "sympy" not in {name.partition(".")[0] for name in names}


def test_time_stepping_imports_no_assembly():
    used = {name for module in modules_in("timestepping") for name in imports_of(module)}
    assert "assembly" not in set(map(folder_of, used))


def test_every_folder_is_packaged():
    settings = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))
    packages = {module for module, path in FILES.items() if path.name == "__init__.py"}
    assert set(settings["tool"]["setuptools"]["packages"]) == packages


def test_no_test_imports_another_or_a_benchmark():
    scripts = [*(ROOT / "benchmarks").glob("*.py"), *(ROOT / "tests").rglob("test_*.py")]
    for path in (ROOT / "tests").rglob("*.py"):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        used = {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
        used |= {a.name for node in nodes if isinstance(node, ast.Import) for a in node.names}
        assert not used & {script.stem for script in scripts}, path


def test_each_class_name_has_one_meaning():
    trees = (ast.parse(path.read_text(encoding="utf-8")) for path in FILES.values())
    names = Counter(node.name for tree in trees for node in tree.body if type(node) is ast.ClassDef)
    assert not {name for name, count in names.items() if count > 1}


def test_only_jit_knows_the_internals_of_numba():
    names = {n for module in FILES if folder_of(module) != "jit" for n in names_used(module)}
    assert not [name for name in names if name.startswith(("numba.core", "numba.ext", "llvmlite"))]
