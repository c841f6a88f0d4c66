"""The check behind `make compatibility`, on a small repository with a release of its own."""

import os
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

RELEASED = """
from parabolix.long.gone import Helper

SHARED = Helper().attribute

def test_public():
    assert sum([1, 1]) == 2

def test_internal():
    assert SHARED.method()
"""
ENTRY = '[[test]]\nid = "tests/test_old.py::{}"\nkind = "internal"\nreason = "Gone."\n'
LINE = '[[line]]\nfile = "tests/test_old.py"\nwas = "{}"\nnow = "pass"\nkind = "internal"\n'
MOVED = '[moved]\n"{}" = "unittest.mock import Mock as Helper"\n'
ENVIRONMENT = {
    name: value for name, value in os.environ.items() if not name.startswith(("GIT_", "PYTEST_"))
} | {"PYTEST_DISABLE_PLUGIN_AUTOLOAD": "1"}


def git(folder, *arguments):
    command = ["git", "-c", "user.name=test", "-c", "user.email=test@example.invalid", *arguments]
    return subprocess.check_output(command, cwd=folder, env=ENVIRONMENT, text=True).strip()


@pytest.fixture
def repository(tmp_path):
    folder = tmp_path / "full"
    (folder / "tests").mkdir(parents=True)
    (folder / "tests" / "test_old.py").write_text(RELEASED)
    (folder / "pytest.ini").write_text("[pytest]\n")
    git(folder, "init", "--quiet")
    git(folder, "add", "--all")
    git(folder, "commit", "--message", "Release")
    git(folder, "rm", "tests/test_old.py")
    git(folder, "commit", "--message", "Drop the tests")
    return folder


def check(repository, entries, clone=None):
    scripts = (clone or repository) / ".ci"
    shutil.copytree(Path(__file__).parents[2] / ".ci", scripts, ignore=lambda *_: ["releases"])
    (scripts / "releases").mkdir()
    release = git(repository, "rev-parse", "HEAD~")
    (scripts / "releases" / "0.0.1.toml").write_text(f'release = "{release}"\n{entries}')
    command = [sys.executable, scripts / "check_compatibility.py"]
    done = subprocess.run(command, env=ENVIRONMENT, capture_output=True, text=True)
    return done.returncode, done.stdout + done.stderr


@pytest.mark.parametrize(
    ("entries", "code", "said"),
    [
        ("", 1, "1 failed, 1 passed"),
        (ENTRY.format("test_internal"), 0, "1 passed, 1 xfailed"),
        (LINE.format("assert SHARED.method()") + 'reason = "Gone."', 0, "2 passed"),
        (ENTRY.format("test_internal") + ENTRY.format("test_public"), 1, "its entry is stale"),
        (ENTRY.format("test_absent"), 1, "stale entry: the release has no test"),
        (LINE.format("assert absent") + 'reason = "Gone."', 1, "has no line `assert absent`"),
        (LINE.format("assert SHARED.method()"), 1, "kind and a reason"),
        (MOVED.format("parabolix.long.gone import Helper"), 0, "2 passed"),
        (MOVED.format("parabolix.never.there"), 1, "never names parabolix.never.there"),
    ],
    ids=[
        "unlisted",
        "test",
        "line",
        "passes",
        "no such test",
        "no such line",
        "no reason",
        "moved",
        "never there",
    ],
)
def test_only_what_is_listed_and_needed_is_left_out(repository, entries, code, said):
    returned, output = check(repository, entries)
    assert returned == code
    assert said in output


def test_a_shallow_clone_is_told_what_to_fetch(repository, tmp_path):
    git(tmp_path, "clone", "--quiet", "--depth=1", repository.as_uri(), "shallow")
    returned, output = check(repository, "", tmp_path / "shallow")
    assert returned == 1
    assert "git fetch --unshallow" in output
