"""Pools to compare. The stdlib's is among them, so it vouches for each expected value."""

from functools import partial
from importlib import import_module

import pytest

import futuretask


@pytest.fixture(params=["concurrent.futures", "futuretask.compat"])
def drop_in(request):
    """The stdlib's pool class, and the one that must behave exactly like it."""
    return import_module(request.param).ThreadPoolExecutor


@pytest.fixture(params=["concurrent.futures", "futuretask.compat", "copy_context=False"])
def uncopied(request):
    """Makes a pool whose tasks run in their worker's own context."""
    if request.param == "copy_context=False":
        return partial(futuretask.ThreadPoolExecutor, copy_context=False)
    return import_module(request.param).ThreadPoolExecutor


@pytest.fixture(params=["concurrent.futures", "futuretask.compat", "futuretask"])
def any_pool(request):
    """Each of the three classes that are called `ThreadPoolExecutor`."""
    return import_module(request.param).ThreadPoolExecutor
