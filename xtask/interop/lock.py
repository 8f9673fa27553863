"""Sixteen clients guard a read-modify-write counter with redis-py's Lock. Usage: lock.py PORT"""

import sys
from concurrent.futures import ThreadPoolExecutor

import redis

CLIENTS = 16
INCREMENTS = 100


def increment(port: int, protocol: int) -> None:
    client = redis.Redis("127.0.0.1", port, protocol=protocol, socket_timeout=60)
    for _ in range(INCREMENTS):
        with client.lock("counter-lock", timeout=60, sleep=0.002) as lock:
            value = int(client.get("counter") or 0)
            assert lock.owned() and lock.extend(1)
            client.set("counter", value + 1)


def main(port: int) -> None:
    with ThreadPoolExecutor(CLIENTS) as pool:
        for client in [pool.submit(increment, port, 2 + n % 2) for n in range(CLIENTS)]:
            client.result()
    total = int(redis.Redis("127.0.0.1", port).get("counter"))
    assert total == CLIENTS * INCREMENTS, total
    print(f"{total} increments of {CLIENTS * INCREMENTS}")


if __name__ == "__main__":
    main(int(sys.argv[1]))
