"""redis-py tours the server over TLS as a restricted user. Usage: tour_redis_py.py PORT CERTIFICATES"""

import sys
import time
from collections.abc import Callable
from typing import Any

import redis
from redis.cache import CacheConfig
from redis.exceptions import NoPermissionError, WatchError


def connect(**options: Any) -> redis.Redis:
    port, folder = sys.argv[1:]
    return redis.Redis(
        "127.0.0.1",
        int(port),
        username="tourist",
        password="secret",
        ssl=True,
        ssl_ca_certs=f"{folder}/authority.pem",
        ssl_certfile=f"{folder}/client.pem",
        ssl_keyfile=f"{folder}/client.key",
        socket_timeout=60,
        decode_responses=True,
        **options,
    )


def assert_raises(kind: type[Exception], action: Callable[[], object]) -> None:
    try:
        action()
    except kind:
        return
    raise AssertionError(f"no {kind.__name__}")


def types(r: redis.Redis) -> None:
    large = "x" * 3_000_000
    assert r.set("tour:text", large, ex=600) and r.get("tour:text") == large
    assert 0 < r.ttl("tour:text") <= 600 and r.get("tour:none") is None
    assert r.incrbyfloat("tour:number", 1.5) == 1.5
    assert r.hset("tour:hash", mapping={"a": "1"}) == 1 and r.hgetall("tour:hash") == {"a": "1"}
    assert r.rpush("tour:list", "a", "b") == 2 and list(r.blpop("tour:list")) == ["tour:list", "a"]
    assert r.blpop("tour:none", 0.01) is None
    assert r.sadd("tour:set", "a", "b") == 2 and set(r.smembers("tour:set")) == {"a", "b"}
    assert r.zadd("tour:rank", {"a": 2.5}) == 1
    assert [tuple(pair) for pair in r.zrange("tour:rank", 0, -1, withscores=True)] == [("a", 2.5)]
    entry = r.xadd("tour:stream", {"a": "1"})
    assert r.xgroup_create("tour:stream", "group", "0")
    assert r.xreadgroup("group", "me", {"tour:stream": ">"})
    assert r.xpending("tour:stream", "group")["pending"] == 1 == r.xack("tour:stream", "group", entry)
    assert len(set(r.scan_iter("tour:*", count=2))) == 7


def transactions(r: redis.Redis) -> None:
    assert r.pipeline().incr("tour:count").incr("tour:count").execute() == [1, 2]
    with r.pipeline() as pipeline:
        pipeline.watch("tour:count")
        r.incr("tour:count")
        pipeline.multi()
        assert_raises(WatchError, pipeline.incr("tour:count").execute)
    assert r.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")(["tour:count"], [7]) == 10


def messages(r: redis.Redis) -> None:
    with r.pubsub() as subscriber:
        subscriber.psubscribe("tour:*")
        assert subscriber.get_message(timeout=60)["type"] == "psubscribe"
        assert r.publish("tour:news", "hello") >= 1
        assert subscriber.get_message(timeout=60)["data"] == "hello"


def access(r: redis.Redis) -> None:
    assert r.acl_whoami() == "tourist" and r.client_info()["lib-name"].startswith("redis-py")
    assert_raises(NoPermissionError, lambda: r.get("private"))
    assert_raises(NoPermissionError, r.flushall)
    assert r.info()["redis_version"].startswith("8.")


def caching() -> None:
    reader, writer = connect(protocol=3, cache_config=CacheConfig()), connect()
    writer.set("tour:cached", "old")
    assert reader.get("tour:cached") == "old"
    hits = writer.info("stats")["keyspace_hits"]
    assert all(reader.get("tour:cached") == "old" for _ in range(10))
    assert writer.info("stats")["keyspace_hits"] == hits, "the cache was not used"
    writer.set("tour:cached", "new")
    while reader.get("tour:cached") != "new":
        time.sleep(0.01)


def main() -> None:
    for options in ({}, {"protocol": 2}, {"protocol": 3}):
        with connect(**options) as r:
            for stop in (types, transactions, messages, access):
                stop(r)
            r.delete(*r.scan_iter("tour:*"))
    caching()


if __name__ == "__main__":
    main()
