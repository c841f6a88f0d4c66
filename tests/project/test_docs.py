"""The README, the manual and the demo do what they say."""

import re
import runpy
import subprocess
import sys
from pathlib import Path

import matplotlib
import pytest
from matplotlib import pyplot
from shared.common import exact
from shared.petsc_cases import needs_petsc

import parabolix as pb
from parabolix import finance

matplotlib.use("Agg")
ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"^```python\n(.*?)^```", re.MULTILINE | re.DOTALL)
# A comment after a print is its output, unless it starts like prose.
PROMISE = re.compile(r"^print\(.*\)  # ((?:[-\d(\[]|True|False|Eq\().*)$", re.MULTILINE)


def code_of(page):
    return "".join(BLOCK.findall(page.read_text(encoding="utf-8")))


def pages_with_code():
    for page in PAGES:
        if code := code_of(page):
            yield pytest.param(page, id=page.name, marks=[needs_petsc] * ("petsc" in code.lower()))


@pytest.mark.parametrize("page", list(pages_with_code()))
def test_the_code_runs_and_prints_what_it_promises(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    text, namespace = page.read_text(encoding="utf-8"), {"__name__": "__main__"}
    try:
        for block in BLOCK.finditer(text):
            # Padded, so that a traceback gives the line of the page.
            padding = "\n" * text.count("\n", 0, block.start(1))
            exec(compile(padding + block[1], str(page), "exec"), namespace)
            printed = capsys.readouterr().out.splitlines()
            for promised in PROMISE.findall(block[1]):
                assert promised in printed
    finally:
        pyplot.close("all")


MYPY_SETTINGS = """
[mypy]
strict = true
follow_imports = silent
untyped_calls_exclude = sympy
[mypy-sympy.*]
ignore_missing_imports = true
"""
# Results that are all `Any` would pass too.
INFERRED = {
    "tutorial": """
assert_type(price, pb.Solution)
assert_type(prices, pb.Batch)
assert_type(prices[0], pb.Solution)
assert_type(prices[:2], pb.Batch)
assert_type(price.diff(S)(100), float)
assert_type(solution(strikes).size, int)
assert_type(solution.plot().get_title(), str)
prices[V].each(strikes)
""",
    "finance": "assert_type(quote, fin.Quote)",
}


def test_a_strict_mypy_accepts_the_code_and_infers_its_types(tmp_path):
    (tmp_path / "mypy.ini").write_text(MYPY_SETTINGS)
    for name, inferred in INFERRED.items():
        code = f"from typing import assert_type\n{code_of(ROOT / 'docs' / f'{name}.md')}{inferred}"
        (tmp_path / f"{name}_page.py").write_text(code, encoding="utf-8")
    command = [sys.executable, "-m", "mypy", "."]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr


def test_the_readme_links_to_every_page_and_to_nothing_missing():
    links = re.findall(r"\]\((.+?)\)", PAGES[0].read_text(encoding="utf-8"))
    targets = {ROOT / link.partition("#")[0] for link in links}
    assert [target for target in targets if not target.exists()] == []
    assert set(PAGES[1:]) - targets == {ROOT / "docs" / "index.md"}


def test_the_reference_lists_the_public_names():
    text = (ROOT / "docs" / "reference.md").read_text(encoding="utf-8")
    listed = re.findall(r"^::: parabolix\.([\w.]+)$", text, re.MULTILINE)
    public = {*pb.__all__, "__version__"} - {"analysis"}
    public |= {f"analysis.{name}" for name in pb.analysis.__all__}
    public |= {f"finance.{name}" for name in finance.__all__}
    assert sorted(listed) == sorted(public)


def test_the_demo(monkeypatch, capsys):
    for name in ("matplotlib", "matplotlib.pyplot"):
        monkeypatch.setitem(sys.modules, name, None)  # Which makes importing it fail.
    price = runpy.run_path(str(ROOT / "examples" / "demo.py"))["main"]()
    printed = capsys.readouterr().out
    (largest,) = re.findall(r"84 prices in \d+ ms. The largest error is (\S+),", printed)
    assert 0 < float(largest) < 1e-4
    rows = re.findall(r"^ *(\d+) +(\S+) +(\S+) +(\S+)$", printed, re.MULTILINE)
    assert len(rows) == 5
    for spot, found, closed_form, error in (map(float, row) for row in rows):
        assert closed_form == pytest.approx(exact("put", spot), abs=1e-8)
        assert found == pytest.approx(closed_form, abs=1e-6)
        assert error == pytest.approx(price(spot) - exact("put", spot), rel=0.06)
    assert price.statistics.compiled_steps == price.statistics.steps > 0
