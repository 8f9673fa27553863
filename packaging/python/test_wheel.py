"""Run by `cargo xtask dist`, against the installed wheel."""

import subprocess

import pytest
import redis

import ruddle


def test_a_lock_has_one_holder(ruddle_server):
    client = redis.from_url(ruddle_server.url)
    assert client.lock("stock").acquire(blocking=False)
    assert not client.lock("stock").acquire(blocking=False)


def test_the_lock_example_runs(ruddle_server):
    assert subprocess.run(["sh", "lock.sh", "-p", str(ruddle_server.port)]).returncode == 0


def test_a_server_takes_flags_and_leaves_nothing():
    with ruddle.Server("--requirepass", "secret") as server:
        client = redis.Redis(server.host, server.port, password="secret", retry=None)
        assert client.ping()
    assert not server.folder.exists()
    with pytest.raises(redis.ConnectionError):
        client.ping()


def test_a_bad_flag_is_named():
    with pytest.raises(ruddle.StartError, match="maxmemory"):
        ruddle.Server("--maxmemory", "lots")
