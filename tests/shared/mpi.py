"""Runs a script on several MPI ranks."""

import os
import pickle
import shutil
import subprocess
import sys
import tempfile
from functools import cache
from pathlib import Path

TESTS = Path(__file__).parents[1]


def mpiexec(ranks, *arguments):
    launcher = shutil.which("mpiexec", path=f"{Path(sys.executable).parent}:{os.environ['PATH']}")
    assert launcher, "PETSc is installed, but there is no mpiexec"
    command = [launcher, "-n", str(ranks), sys.executable, *map(str, arguments)]
    environment = os.environ | {"OMPI_MCA_rmaps_base_oversubscribe": "1"}
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen(command, cwd=TESTS, env=environment, text=True, **pipes) as process:
        try:
            output = process.communicate(timeout=400)[0]
        finally:
            process.terminate()  # Unlike a kill, this lets the launcher end its ranks.
    return process.returncode, output


@cache
def launch(ranks, script="petsc_ranks"):
    with tempfile.TemporaryDirectory() as folder:
        code, output = mpiexec(ranks, "-m", f"shared.{script}", folder)
        seen = [pickle.loads(file.read_bytes()) for file in sorted(Path(folder).iterdir())]
    return code, output, seen
