"""Paired, interleaved timing, so that both sides of a ratio meet the same machine."""

import functools
import statistics
import subprocess
import sys
import time
from pathlib import Path

TURN = 0.05
"""A quick contestant repeats for this many seconds in each round."""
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
            turn, calls = time.perf_counter(), []
            while not calls or time.perf_counter() < turn + TURN:
                start = time.perf_counter()
                results[k] = function()
                calls.append(time.perf_counter() - start)
            times[k].append(statistics.mean(calls))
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


def cheapest(price_on, truth, tol, fewer_steps=0):
    """The least (intervals, steps) that is within tol, also at the next size of either.

    That last condition keeps out a grid on which two errors happen to cancel. Sizes grow by √2,
    and the search starts with steps so many sizes below the intervals.
    """
    sizes = [round(12.5 * 2 ** (k / 2)) for k in range(28)]

    @functools.cache
    def within(n, m):
        return abs(price_on((sizes[n], sizes[m]))() - truth) <= tol

    def suffices(n, m):
        return min(n, m) >= 0 and within(n, m) and within(n + 1, m) and within(n, m + 1)

    n = next(k for k in range(len(sizes) - 1) if suffices(k, k - fewer_steps))
    m, moves = n - fewer_steps, ((-1, 0), (0, -1), (-2, 1), (1, -2))
    while move := next(((i, j) for i, j in moves if suffices(n + i, m + j)), None):
        n, m = n + move[0], m + move[1]
    return sizes[n], sizes[m]
