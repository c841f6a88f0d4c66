"""The conftest.py of the released tests. Those left out still run, so that a stale entry shows."""

import json
from pathlib import Path

import pytest


def pytest_collection_modifyitems(items):
    reasons = json.loads(Path(__file__).with_name("left_out.json").read_text())
    for item in items:
        if item.nodeid in reasons:
            reason = f"{reasons[item.nodeid]} (If this passes, its entry is stale.)"
            item.add_marker(pytest.mark.xfail(reason=reason, strict=True))
