"""Writes through redis-py's Sentinel client until a second server has taken a write.

Usage: sentinel_client.py NAME SENTINEL_PORT...
"""

import sys
import time

from redis.exceptions import ConnectionError, ReadOnlyError, TimeoutError
from redis.sentinel import Sentinel

KEY = "redis-py"


def main(name: str, ports: list[int]) -> None:
    sentinel = Sentinel([("127.0.0.1", port) for port in ports], socket_timeout=30)
    assert len(sentinel.discover_slaves(name)) == 2
    primary = sentinel.master_for(name)
    servers: list[int] = []
    while len(set(servers)) < 2:
        try:
            info, _ = primary.pipeline().info("server").rpush(KEY, len(servers)).execute()
            servers.append(info["tcp_port"])
        except (ConnectionError, ReadOnlyError, TimeoutError):
            pass
        time.sleep(0.02)

    assert sentinel.discover_master(name) == ("127.0.0.1", servers[-1])
    assert int(primary.lindex(KEY, -1)) == len(servers) - 1
    print(f"redis-py followed from port {servers[0]} to {servers[-1]}")


if __name__ == "__main__":
    main(sys.argv[1], [int(port) for port in sys.argv[2:]])
