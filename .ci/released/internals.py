"""Imports an internal for a released test, or something that fails the tests that use it."""

import os
import pkgutil


class Gone:
    def __init__(self, name):
        self._name = name

    def __call__(self, *arguments, **keywords):
        # While a file is imported, use is harmless: the test that needs the result will fail.
        if "PYTEST_CURRENT_TEST" in os.environ:
            raise ImportError(f"The internal {self._name} is gone; see .ci/releases.")
        return self

    def __getattr__(self, attribute):
        if attribute.startswith(("_", "pytest")):  # Collection probes for these.
            raise AttributeError(attribute)
        return self()


def find(module, name):
    try:
        return pkgutil.resolve_name(f"{module}.{name}")
    except (ImportError, AttributeError):
        return Gone(f"{module}.{name}")
