"""Writes to slots that are migrating until told to stop, then checks each acknowledged write.

Usage: migration_writer.py redis-py|valkey-glide PORT FOLDER strict|tolerant. It makes
FOLDER/<client> once it is writing, and stops when FOLDER/stop exists. Where nodes are killed it is
tolerant: a write that fails may or may not have been made.
"""

import sys
import time
from pathlib import Path

from glide_sync import (
    GlideClusterClient,
    GlideClusterClientConfiguration,
    GlideError,
    NodeAddress,
)
from redis.cluster import RedisCluster
from redis.exceptions import RedisClusterException, RedisError

TIMEOUT_SECS = 60
TAGS = ("{b}", "{3560}")


def connect(name: str, port: int) -> RedisCluster | GlideClusterClient:
    if name == "redis-py":
        return RedisCluster("127.0.0.1", port, socket_timeout=TIMEOUT_SECS)
    address = NodeAddress("127.0.0.1", port)
    return GlideClusterClient.create(
        GlideClusterClientConfiguration([address], request_timeout=TIMEOUT_SECS * 1000)
    )


def key(name: str, number: int) -> str:
    return f"{TAGS[number % len(TAGS)]}{name}:{number}"


def main(name: str, port: int, folder: Path, is_tolerant: bool) -> None:
    client = connect(name, port)
    acknowledged: list[int] = []
    number, count, longest = 0, 0, 0.0
    while not (folder / "stop").exists():
        number += 1
        started = time.monotonic()
        try:
            client.set(key(name, number), str(number))
            acknowledged.append(number)
            before, count = count, client.incr(f"{TAGS[0]}{name}:count")
        except (RedisError, RedisClusterException, GlideError):
            if not is_tolerant:
                raise
            time.sleep(0.05)
            continue
        assert count > before if is_tolerant else count == before + 1, (before, count)
        longest = max(longest, time.monotonic() - started)
        (folder / name).touch()
        time.sleep(0.002)
    client = connect(name, port)
    lost = [n for n in acknowledged if client.get(key(name, n)) != str(n).encode()]
    assert not lost, f"lost writes: {lost[:10]}"
    print(f"{name}: {len(acknowledged)} keys, none lost; the longest wait was {longest:.3f} s")


if __name__ == "__main__":
    main(sys.argv[1], int(sys.argv[2]), Path(sys.argv[3]), sys.argv[4] == "tolerant")
