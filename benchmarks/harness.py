"""Paired, interleaved timing, so that both sides of a ratio meet the same machine."""

import functools
import itertools
import statistics
import subprocess
import sys
import time
from pathlib import Path

PEAK = "import harness; print(harness.peak_megabytes())"


def peak_megabytes():
    """Of this process alone; getrusage would count the parent that it was forked from."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1024


def race(*contestants, seconds=2.0, rounds=5):
    """For each function its median time and last result, after one call to warm up."""
    results = [function() for function in contestants]
    times = [[] for _ in contestants]
    deadline = time.perf_counter() + seconds
    while len(times[0]) < rounds or time.perf_counter() < deadline:
        for k, function in enumerate(contestants):
            start = time.perf_counter()
            results[k] = function()
            times[k].append(time.perf_counter() - start)
    return [(statistics.median(t), result) for t, result in zip(times, results, strict=True)]


def duration(seconds):
    unit, name = next(u for u in ((1, "s"), (1e-3, "ms"), (0, "µs")) if seconds >= u[0])
    return f"{seconds / (unit or 1e-6):.3g} {name}"


def row(*cells):
    """One line of a Markdown table."""
    print("| " + " | ".join(map(str, cells)) + " |", flush=True)


def table(*headings):
    print()
    row(*headings)
    row(*["---"] * len(headings))


def in_fresh_process(code, **options):
    """The wall time of a new interpreter that runs `code`, and the numbers that it prints."""
    options.setdefault("cwd", Path(__file__).parent)
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **options
    )
    return time.perf_counter() - start, [float(word) for word in done.stdout.split()]


def compare(name, mine, peer, truth):
    (time, value), (peer_time, peer_value) = race(mine, peer, rounds=3)
    errors = (f"{abs(each - truth):.1e}" for each in (value, peer_value))
    row(
        name,
        duration(time),
        next(errors),
        duration(peer_time),
        next(errors),
        f"{peer_time / time:.3g}×",
    )


def comparisons():
    table("Case", "Parabolix", "Error", "QuantLib", "Error", "Speed-up")


def cheapest(price_on, truth, tol):
    """The (intervals, steps) of least product that is within tol, also with twice of either.

    That last condition keeps out a grid on which two errors happen to cancel.
    """
    sizes = [round(12.5 * 2 ** (k / 2)) for k in range(28)]

    @functools.cache
    def error(n, m):
        return abs(price_on((sizes[n], sizes[m]))() - truth)

    # Each walks up its own axis with the other one held, until that changes little.
    def settled(prices):
        values = (price() for price in prices)
        changes = (abs(b - a) for a, b in itertools.pairwise(values))
        return next(k for k, change in enumerate(changes) if change < tol)

    least_n = max(0, settled(price_on((n, 50)) for n in sizes) - 2)
    least_m = max(0, settled(price_on((50, m)) for m in sizes) - 2)
    grids = itertools.product(range(least_n, len(sizes) - 2), range(least_m, len(sizes) - 2))
    for n, m in sorted(grids, key=sum):
        if all(error(*grid) <= tol for grid in ((n, m), (n + 2, m), (n, m + 2))):
            return sizes[n], sizes[m]
    raise LookupError("no grid is fine enough")
