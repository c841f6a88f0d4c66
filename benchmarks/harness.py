"""Paired, interleaved timing, so that both sides of a ratio meet the same machine."""

import statistics
import subprocess
import sys
import time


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
    start = time.perf_counter()
    done = subprocess.run(
        [sys.executable, "-c", code], check=True, stdout=subprocess.PIPE, text=True, **options
    )
    return time.perf_counter() - start, [float(word) for word in done.stdout.split()]
