"""The fixture, which pytest finds by itself."""

from collections.abc import Iterator

import pytest

from ruddle import Server


@pytest.fixture
def ruddle_server() -> Iterator[Server]:
    """An empty Ruddle server for one test. It has `url`, `host` and `port`."""
    with Server() as server:
        yield server
