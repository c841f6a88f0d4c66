"""The kernel cache and the thread count, each seen from new processes."""

import os
import pty
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import parabolix as pb

# A package of a few small kernels around the real machinery, so that each process is quick.
SOURCES = {
    "__init__.py": "",
    "jit/__init__.py": "",
    "plain.py": """
from typing import NamedTuple
SCALE = 10.0
class Pair(NamedTuple):
    first: float; second: float
def unrelated(): return "before"
def declared(): pass
""",
    "native.py": """
from numba import types
from numba.extending import intrinsic, overload
from parabolix.plain import declared
from parabolix.relay import hidden
@intrinsic
def offset(_):
    return types.float64(), lambda context, *_: context.get_constant(types.float64, 100.0)
overload(declared)(lambda: lambda: hidden())
""",
    "relay.py": "from parabolix.behind import (\n    hidden,\n)",
    "behind.py": """
from parabolix.jit.compilation import kernel
@kernel
def hidden():
    return 0.0
""",
    "apart.py": """
from parabolix.jit.compilation import kernel
@kernel
def unrelated():
    return "before"
""",
    "inner.py": """
from parabolix import plain
from parabolix.native import offset
from parabolix.jit.compilation import subroutine
@subroutine
def called(x):
    return plain.SCALE * x + offset() + plain.declared() + 1.0
""",
    "outer.py": """
from parabolix import inner
from parabolix.jit.compilation import kernel
@kernel
def caller(pair):
    return inner.called(pair.first)
""",
}
CALL = """
from parabolix.outer import caller
from parabolix.plain import Pair
print(caller(Pair(first=2.0, second=3.0)), "loaded" if caller.stats.cache_hits else "compiled")
"""
FULL_DISK = """
from numba.core.caching import IndexDataCacheFile
def fail(*_): raise OSError(28, "No space left on device")
IndexDataCacheFile._save_data = fail
"""


def python(code, *, stderr=subprocess.PIPE, **variables):
    environment = os.environ | {name: str(value) for name, value in variables.items()}
    done = subprocess.run(
        [sys.executable, "-B", "-c", code],
        env=environment,
        stdout=subprocess.PIPE,
        stderr=stderr,
        text=True,
        timeout=600,
    )
    assert done.returncode == 0, done.stderr
    assert not done.stderr
    return done.stdout.strip()


class Installation:
    def __init__(self, folder):
        self.folder, self.package = folder, folder / "parabolix"

    def run(self, code=CALL, **options):
        return python(code, PYTHONPATH=self.folder, NUMBA_CACHE_DIR="", **options)

    def upgrade(self, name, old, new):
        text = (self.package / name).read_text(encoding="utf-8")
        assert old in text
        (self.package / name).write_text(text.replace(old, new), encoding="utf-8")


@pytest.fixture
def small(tmp_path):
    installed = Installation(tmp_path)
    (installed.package / "jit").mkdir(parents=True)
    for name, text in SOURCES.items():
        (installed.package / name).write_text(text)
    for name in (f"jit/{each}.py" for each in ("compilation", "cache", "pipelines", "internals")):
        shutil.copy(Path(pb.__file__).parent / name, installed.package / name)
    assert installed.run() == "121.0 compiled"
    return installed


@pytest.mark.parametrize(
    ("name", "old", "new", "result"),
    [
        ("inner.py", "+ 1.0", "+ 2.0", 122.0),
        ("plain.py", "10.0", "20.0", 141.0),
        ("native.py", "100.0", "200.0", 221.0),
        ("plain.py", "first: float; second: float", "second: float; first: float", 121.0),
        ("behind.py", "0.0", "0.5", 121.5),
        ("jit/compilation.py", '{"contract"}', "False", 121.0),
    ],
    ids=["called kernel", "constant", "intrinsic", "order of fields", "overload", "options"],
)
def test_an_upgrade_runs_the_new_kernels(small, name, old, new, result):
    small.upgrade(name, old, new)
    assert small.run() == f"{result} compiled"
    assert small.run() == f"{result} loaded"


@pytest.mark.parametrize(
    ("name", "afterwards"), [("_module_pass_manager", "loaded"), ("_load_index", "compiled")]
)
def test_a_numba_without_a_private_name_still_compiles(small, name, afterwards):
    for module in ("internals", "pipelines", "cache"):
        path = small.package / f"jit/{module}.py"
        path.write_text(path.read_text("utf-8").replace(name, f"{name}_gone"), "utf-8")
    small.upgrade("inner.py", "+ 1.0", "+ 2.0")
    assert (small.run(), small.run()) == ("122.0 compiled", f"122.0 {afterwards}")


def test_an_edit_of_plain_python_or_of_a_kernel_out_of_reach_keeps_the_cache(small):
    small.upgrade("plain.py", "before", "after")
    small.upgrade("apart.py", "before", "after")
    assert small.run() == "121.0 loaded"


def test_a_failed_write_neither_stops_the_call_nor_revives_old_code(small):
    small.upgrade("inner.py", "+ 1.0", "+ 2.0")
    assert small.run(FULL_DISK + CALL) == "122.0 compiled"
    assert small.run() == "122.0 compiled"


@pytest.mark.parametrize(("pattern", "kept"), [("*.nbi", 0), ("*.nbi", 40), ("*.nbc", 40)])
def test_a_damaged_cache_is_replaced(small, pattern, kept):
    for path in small.package.rglob(pattern):
        path.write_bytes(path.read_bytes()[:kept])
    assert small.run() == "121.0 compiled"
    assert small.run() == "121.0 loaded"


def test_a_terminal_is_told_once_and_only_of_real_compilation(small):
    screen, terminal = pty.openpty()
    small.upgrade("inner.py", "+ 1.0", "+ 2.0")
    shown = []
    for _ in range(2):
        small.run(stderr=terminal)
        os.write(terminal, b"end")
        text = b""
        while not text.endswith(b"end"):
            text += os.read(screen, 1000)
        shown.append(text.decode().splitlines()[:-1])
    os.close(screen)
    os.close(terminal)
    assert shown == [["Parabolix is compiling its kernels for first use..."], []]


THREADS = """
import os, numba
from parabolix.jit.compilation import run, thread_count
def threads_of_run():
    used = []
    run(lambda *_: used.append(1), lambda threads, _: used.append(threads), 100, 10**6)
    return used[0]
"""


def test_the_thread_count_follows_numba_without_launching_its_pool():
    code = """
print(thread_count(), threads_of_run(), numba.np.ufunc.parallel._is_initialized)
numba.set_num_threads(2)
print(thread_count(), threads_of_run())
"""
    assert python(THREADS + code, NUMBA_NUM_THREADS=3).splitlines() == ["3 3 False", "2 2"]


def test_the_thread_count_follows_a_setting_lowered_after_import():
    code = """
os.environ["NUMBA_NUM_THREADS"] = "2"
numba.njit(lambda: 0)()
print(thread_count(), threads_of_run(), numba.get_num_threads(), thread_count(), threads_of_run())
"""
    assert python(THREADS + code, NUMBA_NUM_THREADS=3) == "2 2 3 2 2"


@pytest.mark.parametrize("first", ["import parabolix", ""], ids=["imported before", "after"])
def test_a_child_survives_a_pool_that_its_parent_launched(first):
    code = f"""
import os, numba, numpy as np
{first}
numba.set_num_threads(2)
if os.fork() == 0:
    from parabolix.jit.compilation import run, threaded_kernel
    def fill(_, items, out):
        for i in numba.prange(items):
            out[i] = 1.0
    out = np.zeros(100)
    run(fill, threaded_kernel(fill), 100, 10**6, out)
    print(out.sum(), flush=True)
    os._exit(0)
print(os.wait()[1])
"""
    printed = python(code, NUMBA_NUM_THREADS=2, PYTHONWARNINGS="ignore::DeprecationWarning")
    assert printed.split() == ["100.0", "0"]
