import pytest

from parabolix.engine.sensitivity.gradient import _SWEEP_COSTS


@pytest.fixture
def always_sweep(monkeypatch):
    """Few parameters would go to their tangents, which is what the sweep is tested against."""
    for kind in _SWEEP_COSTS:
        monkeypatch.setitem(_SWEEP_COSTS, kind, 0.0)
