"""Writes through redis-py's cluster client until told to stop, then checks each acknowledged write.

Usage: cluster_writer.py PORT FOLDER. It makes FOLDER/redis-py once it is writing, and stops when
FOLDER/stop exists. Any error that the client does not handle by itself is a failure.
"""

import sys
import time
from pathlib import Path

from redis.cluster import RedisCluster

COUNTERS = 64


def main(port: int, folder: Path) -> None:
    client = RedisCluster("127.0.0.1", port, socket_timeout=60)
    written, longest, last = 0, 0.0, time.monotonic()
    while not (folder / "stop").exists():
        assert client.set(f"py:key:{written}", written)
        count = client.incr(f"py:counter:{written % COUNTERS}")
        assert count == written // COUNTERS + 1, f"write {written} counted {count}"
        written += 1
        now = time.monotonic()
        longest, last = max(longest, now - last), now
        if written == 1:
            (folder / "redis-py").touch()
        time.sleep(0.001)
    values = client.mget_nonatomic([f"py:key:{n}" for n in range(written)])
    lost = [n for n, value in enumerate(values) if value != str(n).encode()]
    assert not lost, f"lost writes: {lost[:10]}"
    print(f"redis-py: {2 * written} writes, none lost; the longest wait was {longest * 1000:.0f} ms")


if __name__ == "__main__":
    main(int(sys.argv[1]), Path(sys.argv[2]))
