"""Runs the released tests, and through them the released manual and examples, on today's code.

Each file in releases/ names a release, and what is changed in its tests or left out. Arguments are
passed on to pytest.

The table [moved] gives the new spelling of each internal module or import that has moved. Every
other entry has a reason and a kind:

  internal   it uses something that was never public
  lifted     it demands a refusal, or the absence of something, that has since been lifted
  shrunk     it pins a discretization error that has since shrunk
  placed     it pins the position of a node that the library chooses

A [[line]] has a file, and replaces the line `was` by `now`. It keeps the rest of its test, so
prefer it. A [[test]] leaves out one test, by pytest's id, with or without the [case]. An entry
that matches nothing is an error, and so is a listed test that passes.
"""

import io
import json
import re
import shutil
import signal
import subprocess
import sys
import tarfile
import tempfile
import tomllib
from pathlib import Path

HERE = Path(__file__).resolve().parent
KINDS = ("internal", "lifted", "shrunk", "placed")
INTERNAL_IMPORT = re.compile(
    r"^from (parabolix\.(?!analysis |finance )[\w.]+) import (\w+)(?: as (\w+))?$", re.MULTILINE
)


def require(holds, complaint):
    if not holds:
        sys.exit(f"check_compatibility: {complaint}")


def git(*arguments):
    return subprocess.run(["git", *arguments], cwd=HERE.parent, capture_output=True)


def extract(commit, folder):
    archive = git("archive", commit)
    if archive.returncode:
        shallow = git("rev-parse", "--is-shallow-repository").stdout.strip() == b"true"
        require(not shallow, f"this shallow clone lacks {commit}. Run `git fetch --unshallow`.")
    require(not archive.returncode, f"git cannot read {commit}: {archive.stderr.decode().strip()}")
    with tarfile.open(fileobj=io.BytesIO(archive.stdout)) as files:
        files.extraction_filter = getattr(tarfile, "data_filter", None)  # From Python 3.11.4.
        files.extractall(folder)


def check_entries(entries, *fields):
    for entry in entries:
        complete = set(entry) == {*fields, "kind", "reason"} and entry["reason"].strip()
        require(complete, f"{entry} needs exactly {', '.join(fields)}, kind and a reason.")
        require(entry["kind"] in KINDS, f"the kind of {entry} must be one of {KINDS}.")


def replace_line(folder, entry):
    path = folder / entry["file"]
    lines = path.read_text(encoding="utf-8").split("\n") if path.is_file() else []
    found = [k for k, line in enumerate(lines) if line.strip() == entry["was"]]
    require(found, f"stale entry: {entry['file']} has no line `{entry['was']}`.")
    for k in found:
        lines[k] = lines[k].replace(entry["was"], entry["now"])
    path.write_text("\n".join(lines), encoding="utf-8")


def follow_move(folder, old, new):
    pattern, found = re.compile(rf"\b{re.escape(old)}\b"), 0
    for path in (*folder.glob("tests/**/*.py"), *folder.glob("benchmarks/*.py")):
        text, count = pattern.subn(new, path.read_text(encoding="utf-8"))
        path.write_text(text, encoding="utf-8")
        found += count
    require(found, f"stale entry: the release never names {old}.")


def soften_internal_imports(path):
    """An internal that is gone then fails the tests that use it, and not their whole file."""

    def softened(match):
        module, name, alias = match.groups()
        return f"{alias or name} = __import__('internals').find({module!r}, {name!r})"

    text = path.read_text(encoding="utf-8")
    path.write_text(INTERNAL_IMPORT.sub(softened, text), encoding="utf-8")


def cases_left_out(folder, entries):
    """The reason for each of pytest's ids. A test's bare name stands for all its cases."""
    if not entries:
        return {}
    command = [sys.executable, "-m", "pytest", "--collect-only", "--quiet"]
    collected = subprocess.run(command, cwd=folder, capture_output=True, text=True)
    require(not collected.returncode, f"collection failed:\n{collected.stdout}{collected.stderr}")
    cases, reasons = collected.stdout.splitlines(), {}
    for entry in entries:
        named = [case for case in cases if entry["id"] in (case, case.partition("[")[0])]
        require(named, f"stale entry: the release has no test {entry['id']}.")
        reasons |= dict.fromkeys(named, f"{entry['kind']}: {entry['reason']}")
    return reasons


def check(description, arguments):
    listed = tomllib.loads(description.read_text(encoding="utf-8"))
    unknown = set(listed) - {"release", "moved", "line", "test"}
    require(not unknown, f"{description.name} has the unknown keys {sorted(unknown)}.")
    print(f"Release {description.stem}, commit {listed['release']}", flush=True)
    lines, tests = listed.get("line", []), listed.get("test", [])
    check_entries(lines, "file", "was", "now")
    check_entries(tests, "id")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        extract(listed["release"], folder)
        for entry in lines:
            replace_line(folder, entry)
        for old, new in listed.get("moved", {}).items():
            follow_move(folder, old, new)
        for path in folder.glob("tests/*.py"):
            soften_internal_imports(path)
        shutil.copy(HERE / "released" / "internals.py", folder / "tests")
        reasons = cases_left_out(folder, tests)
        (folder / "left_out.json").write_text(json.dumps(reasons))
        shutil.copy(HERE / "released" / "expect_failures.py", folder / "conftest.py")
        return subprocess.run([sys.executable, "-m", "pytest", *arguments], cwd=folder).returncode


def main(arguments):
    # A background job ignores SIGINT, and the tests of Ctrl-C would inherit that.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    codes = [check(path, arguments) for path in sorted(HERE.glob("releases/*.toml"))]
    require(codes, "releases/ names no release.")
    return max(codes)


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
