"""Packages that some tests need."""

import importlib

import pytest


def imported(name):
    """The test is skipped if the package is absent, or needs a name that this torch has dropped."""
    try:
        return importlib.import_module(name)
    except (ImportError, AttributeError) as error:
        if isinstance(error, AttributeError) and "module 'torch" not in str(error):
            raise
        pytest.skip(f"{name} cannot be imported: {error}")
