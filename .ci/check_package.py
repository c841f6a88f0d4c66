"""Installs Parabolix outside the checkout, in each way a user might, and runs the README's example.

Each holds the files of the working tree that git does not ignore.
"""

import os
import re
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

ROOT = Path(__file__).resolve().parent.parent
AMERICAN_PUT, TOL = 7.974482, 1e-4
ENVIRONMENT = {
    name: value
    for name, value in os.environ.items()
    if name not in ("PYTHONPATH", "NUMBA_CACHE_DIR", "XDG_CACHE_HOME")
    and not name.startswith("GIT_")
}
REPORT = """
import parabolix.analysis, parabolix.finance
print(pb.__file__)
print(float(price(100)))
"""


def require(holds, complaint):
    if not holds:
        sys.exit(f"check_package: {complaint}")


def run(*command, cwd, env=ENVIRONMENT):
    done = subprocess.run(command, cwd=cwd, env=env, capture_output=True, text=True)
    require(done.returncode == 0, f"{' '.join(map(str, command))}\n{done.stdout}{done.stderr}")
    return done.stdout


def uv(*arguments, cwd):
    run(sys.executable, "-m", "uv", "--quiet", *arguments, cwd=cwd)


def snapshot(source):
    """A repository of its own, so that uncommitted work is checked and the checkout stays clean."""
    listed = run("git", "ls-files", "-z", "--cached", "--others", "--exclude-standard", cwd=ROOT)
    for name in listed.split("\0"):
        if (ROOT / name).is_file():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    git = ("git", "-c", "user.name=check", "-c", "user.email=check@example.invalid")
    for arguments in (("init", "--quiet"), ("add", "--all"), ("commit", "--message", "Snapshot")):
        run(*git, *arguments, cwd=source)


def check_example(what, place, *python, env=ENVIRONMENT):
    """`place` is the folder that Parabolix was installed into."""
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    example = re.search(r"```python\n(.*?)```", readme, re.DOTALL)[1]
    output = run(*python, "-c", example + REPORT, cwd=place.parent, env=env)
    location, price = output.splitlines()[-2:]
    require(Path(location).is_relative_to(place), f"{what}: parabolix came from {location}")
    require(Path(location).with_name("py.typed").exists(), f"{what}: py.typed is missing")
    require(abs(float(price) - AMERICAN_PUT) <= TOL, f"{what}: the put is {price}")
    print(f"{what}: the README's example gives {float(price):.5f}", flush=True)


def install(requirement, place):
    """A new environment with only the declared dependencies; gives its Python."""
    python = place / "bin" / "python"
    uv("venv", "--python", sys.executable, place, cwd=place.parent)
    uv("pip", "install", "--python", python, requirement, cwd=place.parent)
    return python


def check_read_only(wheel, place):
    """With no home either, so that there is nowhere to cache a kernel."""
    python = install(wheel, place)
    for folder, _, _ in os.walk(place):
        os.chmod(folder, 0o555)
    # Root ignores modes until it gives up its capabilities. Another user would not do, as the
    # interpreter may lie in root's home.
    humble = ("setpriv", "--bounding-set=-all", "--inh-caps=-all") if os.geteuid() == 0 else ()
    check_example("read-only", place, *humble, python, env=ENVIRONMENT | {"HOME": str(place)})
    require(not any(place.rglob("*.nbi")), "read-only: the folder was written to after all")


def main():
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name).resolve()
        source, dist = folder / "source", folder / "dist"
        snapshot(source)
        # The wheel is built from the sdist, so a file that the sdist lacks is missed in both.
        build = (sys.executable, "-m", "build", "--installer", "uv", "--outdir", dist)
        run(*build, source, cwd=folder)
        (wheel,), (sdist,) = dist.glob("*.whl"), dist.glob("*.tar.gz")
        url = f"parabolix @ git+{source.as_uri()}"
        for what, requirement in {"wheel": wheel, "sdist": sdist, "git": url}.items():
            check_example(what, folder / what, install(requirement, folder / what))
        check_read_only(wheel, folder / "read-only")


if __name__ == "__main__":
    main()
