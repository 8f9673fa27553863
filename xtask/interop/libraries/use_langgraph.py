"""LangGraph's savers keep a graph's threads, and its store finds memories by prefix and by meaning."""

import asyncio
import operator
from typing import Annotated, Any, TypedDict

from common import DIMENSIONS, URL, check, embed_many
from langgraph.checkpoint.base import BaseCheckpointSaver
from langgraph.checkpoint.redis import RedisSaver
from langgraph.checkpoint.redis.aio import AsyncRedisSaver
from langgraph.checkpoint.redis.ashallow import AsyncShallowRedisSaver
from langgraph.checkpoint.redis.shallow import ShallowRedisSaver
from langgraph.graph import START, StateGraph
from langgraph.graph.state import CompiledStateGraph
from langgraph.store.redis import RedisStore
from langgraph.types import Command, interrupt

INDEX = {"dims": DIMENSIONS, "embed": embed_many, "fields": ["text"], "distance_type": "cosine"}


class State(TypedDict):
    log: Annotated[list[str], operator.add]


def graph(saver: BaseCheckpointSaver[Any]) -> CompiledStateGraph[Any]:
    builder = StateGraph(State)
    builder.add_node("draft", lambda _: {"log": ["drafted"]})
    builder.add_node("review", lambda _: {"log": [interrupt("approve?")]})
    builder.add_edge(START, "draft").add_edge("draft", "review")
    return builder.compile(checkpointer=saver)


def thread(name: str) -> dict[str, Any]:
    return {"configurable": {"thread_id": name}}


def pause_and_resume(kind: type[RedisSaver] | type[ShallowRedisSaver], name: str) -> None:
    with kind.from_conn_string(URL) as saver:
        saver.setup()
        graph(saver).invoke({"log": ["asked"]}, thread(name))
        graph(saver).invoke({"log": ["elsewhere"]}, thread(f"{name}-other"))
    # A new saver has nothing cached, so all that it knows comes from the server.
    with kind.from_conn_string(URL) as saver:
        saver.setup()
        paused = graph(saver).get_state(thread(name))
        check((paused.values["log"], paused.next), (["asked", "drafted"], ("review",)))
        result = graph(saver).invoke(Command(resume="approved"), thread(name))
        check(result["log"], ["asked", "drafted", "approved"])


def history(name: str) -> None:
    with RedisSaver.from_conn_string(URL) as saver:
        saver.setup()
        states = list(graph(saver).get_state_history(thread(name)))
        check([state.metadata["step"] for state in states], [2, 1, 0, -1])
        check(len(list(saver.list(thread(name), limit=2))), 2)
        check(len(list(saver.list(thread(name), filter={"source": "input"}))), 1)
        check(graph(saver).get_state(states[2].config).values["log"], ["asked"])
        saver.delete_thread(name)
        check(list(saver.list(thread(name))), [])
        check(len(list(saver.list(thread(f"{name}-other")))), 3)


def store() -> None:
    with RedisStore.from_conn_string(URL, index=INDEX) as memories:
        memories.setup()
        user = ("users", "u-1")
        memories.put(user, "pet", {"text": "has a cat and a dog", "year": 2020})
        memories.put(user, "meal", {"text": "likes soup", "year": 2021})
        memories.put(user, "meal", {"text": "likes pizza and pasta", "year": 2024})
        memories.put(("users", "u-2"), "trip", {"text": "takes the train", "year": 2024})
        check(memories.get(user, "meal").value["text"], "likes pizza and pasta")
        check(memories.get(user, "trip"), None)
        check(sorted(item.key for item in memories.search(user)), ["meal", "pet"])
        recent = memories.search(("users",), filter={"year": 2024})
        check(sorted(item.key for item in recent), ["meal", "trip"])
        nearest = memories.search(user, query="what food for dinner", limit=2)
        check([item.key for item in nearest], ["meal", "pet"])
        assert nearest[0].score > 0.9 and nearest[1].score < 0.2, nearest
        check(sorted(memories.list_namespaces()), [user, ("users", "u-2")])
        memories.delete(user, "meal")
        check([item.key for item in memories.search(user, query="food")], ["pet"])


async def asynchronously() -> None:
    """AsyncRedisStore is left out: it cannot be constructed with this version of RedisVL."""
    for kind in (AsyncRedisSaver, AsyncShallowRedisSaver):
        async with kind.from_conn_string(URL) as saver:
            await saver.asetup()
            await graph(saver).ainvoke({"log": ["asked"]}, thread(kind.__name__))
            result = await graph(saver).ainvoke(Command(resume="yes"), thread(kind.__name__))
            check(result["log"], ["asked", "drafted", "yes"])


if __name__ == "__main__":
    pause_and_resume(RedisSaver, "user:1@example")
    history("user:1@example")
    pause_and_resume(ShallowRedisSaver, "shallow")
    store()
    asyncio.run(asynchronously())
