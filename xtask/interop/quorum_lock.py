"""Clients take turns under redis-py's Lock, through its Sentinel client, until the key `stop` exists.

The lock never expires, so only a lost write could give it a second holder.
Usage: quorum_lock.py NAME MEMBER_PORT...
"""

import os
import sys
import threading
import time
import traceback
import uuid
from collections.abc import Callable
from contextlib import suppress
from itertools import pairwise
from typing import TypeVar

from redis import Redis
from redis.exceptions import ConnectionError, LockNotOwnedError, ReadOnlyError, TimeoutError
from redis.sentinel import Sentinel

CLIENTS = 4
T = TypeVar("T")

witness = threading.Lock()
tokens: list[int] = []


def persist(call: Callable[[], T]) -> T:
    while True:
        with suppress(ConnectionError, ReadOnlyError, TimeoutError):
            return call()
        time.sleep(0.05)


def take_turn(client: Redis) -> None:
    lock, owner = client.lock("lock", sleep=0.02, blocking_timeout=0.3), uuid.uuid4().hex
    if persist(lambda: lock.acquire(token=owner)):
        assert witness.acquire(blocking=False), "the lock has two holders"
        tokens.append(persist(lambda: client.incr("token")))
        sections = int(persist(lambda: client.get("sections")) or 0)
        time.sleep(0.01)
        persist(lambda: client.set("sections", sections + 1))
        assert persist(lock.owned), "the lock was lost"
        witness.release()
    # A request whose reply was lost may have taken the lock, or have released it already.
    with suppress(LockNotOwnedError):
        persist(lambda: lock.do_release(owner))


def work(client: Redis) -> None:
    try:
        while not persist(lambda: client.exists("stop")):
            take_turn(client)
    except BaseException:
        # The others would wait for this one's lock forever.
        traceback.print_exc()
        os._exit(1)


def main(name: str, ports: list[int]) -> None:
    # A Sentinel object reorders its list without a lock, so threads that share one make it forget members.
    sentinels = [Sentinel([("127.0.0.1", port) for port in ports], socket_timeout=30) for _ in range(CLIENTS)]
    clients = [sentinel.master_for(name, protocol=2 + n % 2) for n, sentinel in enumerate(sentinels)]
    threads = [threading.Thread(target=work, args=[client]) for client in clients]
    for thread in threads:
        thread.start()
    for thread in threads:
        thread.join()

    assert all(earlier < later for earlier, later in pairwise(tokens)), "a token went back"
    sections = int(persist(lambda: clients[0].get("sections")))
    assert sections == len(tokens), f"{sections} of {len(tokens)} guarded writes are left"
    print(f"redis-py held the lock {sections} times, alone and with ever greater tokens")


if __name__ == "__main__":
    main(sys.argv[1], [int(port) for port in sys.argv[2:]])
