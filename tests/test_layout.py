"""Each folder imports only what the architecture allows it."""

import ast
from pathlib import Path

import pytest

import parabolix as pb

ROOT = Path(__file__).parent.parent
MAY_IMPORT = {
    "symbolic": set(),
    "operators": set(),
    "solvers": {"operators"},
    "assembly": {"symbolic", "operators"},
    "timestepping": {"operators", "solvers"},
    "finance": set(),
}


def imported(folder):
    """The dotted names that the folder's files import, or read off `pb`."""
    for path in (ROOT / folder).glob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.ImportFrom):
                assert node.level == 0, path
                yield from (f"{node.module}.{alias.name}" for alias in node.names)
            elif isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.Attribute) and getattr(node.value, "id", None) == "pb":
                yield f"parabolix.{node.attr}"


@pytest.mark.parametrize("folder", MAY_IMPORT)
def test_imports_point_downward(folder):
    used = {name.split(".")[1] for name in imported(folder) if name.startswith("parabolix.")}
    public = set(pb.__all__) if folder == "finance" else {"errors"}
    assert used <= MAY_IMPORT[folder] | public | {folder}


@pytest.mark.parametrize("folder", ["operators", "solvers", "timestepping"])
def test_numerical_folders_know_no_sympy(folder):
    assert "sympy" not in {name.split(".")[0] for name in imported(folder)}
