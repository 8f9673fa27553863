"""RedisVL's index with each kind of query, its semantic cache, message history and router."""

import warnings
from typing import Any

from common import DIMENSIONS, URL, check, distance, embed, embed_many
from redisvl.extensions.cache.llm import SemanticCache
from redisvl.extensions.message_history import SemanticMessageHistory
from redisvl.extensions.router import Route, SemanticRouter
from redisvl.index import SearchIndex
from redisvl.query import (
    AggregateHybridQuery,
    CountQuery,
    FilterQuery,
    HybridQuery,
    TextQuery,
    VectorQuery,
    VectorRangeQuery,
)
from redisvl.query.filter import FilterExpression, Geo, GeoRadius, Num, Tag, Text
from redisvl.redis.utils import array_to_buffer
from redisvl.utils.vectorize import CustomVectorizer

VECTORIZER = CustomVectorizer(embed=embed, embed_many=embed_many)
ARTICLES = [
    {"id": "a", "text": "a cat and a dog", "kind": "home", "price": 5, "place": "13.40,52.52"},
    {"id": "b", "text": "the cat eats pizza", "kind": "home", "price": 15, "place": "2.35,48.86"},
    {"id": "c", "text": "pasta for dinner", "kind": "eat-out", "price": 25, "place": "13.41,52.50"},
    {"id": "d", "text": "running for a train", "price": 35, "place": "-0.13,51.51"},
]


def open_index(storage: str, algorithm: str) -> SearchIndex:
    vector = {"dims": DIMENSIONS, "algorithm": algorithm, "distance_metric": "cosine"}
    schema = {
        "index": {"name": storage, "prefix": storage, "storage_type": storage},
        "fields": [
            {"name": "text", "type": "text"},
            {"name": "kind", "type": "tag", "attrs": {"index_missing": True}},
            {"name": "price", "type": "numeric", "attrs": {"sortable": True}},
            {"name": "place", "type": "geo"},
            {"name": "vector", "type": "vector", "attrs": vector},
        ],
    }
    index = SearchIndex.from_dict(schema, redis_url=URL)
    check(index.exists(), False)
    index.create()
    pack = list if storage == "json" else lambda parts: array_to_buffer(parts, "float32")
    index.load([{**it, "vector": pack(embed(it["text"]))} for it in ARTICLES], id_field="id")
    return index


def queries(storage: str, algorithm: str) -> None:
    index = open_index(storage, algorithm)
    check(int(index.info()["num_docs"]), len(ARTICLES))
    check(SearchIndex.from_existing(storage, redis_url=URL).schema.field_names, index.schema.field_names)

    def names(results: list[dict[str, Any]]) -> str:
        return "".join(result["id"][-1] for result in results)

    def matching(condition: FilterExpression) -> str:
        return names(index.query(FilterQuery(condition, ["price"], sort_by="price")))

    check(matching(Tag("kind") == "eat-out"), "c")
    check(matching((Tag("kind") == "home") & (Num("price") > 5)), "b")
    check(matching((Tag("kind") != "home") | (Num("price") == 5)), "acd")
    check(matching(Text("text") % "piz*"), "b")
    check(matching(Text("text") % "%pasto%"), "c")
    check(matching(Tag("kind").is_missing()), "d")
    check(matching(Geo("place") == GeoRadius(13.4, 52.5, 10, "km")), "ac")
    check(index.query(CountQuery(Num("price") < 30)), 3)
    pages = index.paginate(FilterQuery(Num("price") > 0, ["price"], sort_by="price"), page_size=3)
    check([names(page) for page in pages], ["abc", "d"])

    kitten = embed("kitten")
    nearest = index.query(VectorQuery(kitten, "vector", ["text"], num_results=2))
    check(names(nearest), "ab")
    for result in nearest:
        assert abs(float(result["vector_distance"]) - distance("kitten", result["text"])) < 1e-5
    costly = VectorQuery(kitten, "vector", ["text"], Num("price") > 10, num_results=1)
    check(names(index.query(costly)), "b")
    check(names(index.query(VectorRangeQuery(kitten, "vector", distance_threshold=0.5))), "ab")
    check(names(index.query(TextQuery("run", "text", stopwords=None))), "d")

    both = {"text": "pizza", "text_field_name": "text", "vector": kitten, "stopwords": None}
    both |= {"vector_field_name": "vector", "return_fields": ["text"], "num_results": 2}
    best = [ARTICLES[1]["text"], ARTICLES[0]["text"]]
    for query in (AggregateHybridQuery(**both), HybridQuery(**both, combination_method="LINEAR")):
        check([it["text"] for it in index.query(query)], best)
    # Each is first in one ranking and second in the other.
    tied = index.query(HybridQuery(**both, combination_method="RRF"))
    check({it["text"] for it in tied}, set(best))

    check(index.client.dbsize(), len(ARTICLES))
    index.delete(drop=True)
    check((index.exists(), index.client.dbsize()), (False, 0))


def cache() -> None:
    fields = [{"name": "user", "type": "tag"}]
    answers = SemanticCache(vectorizer=VECTORIZER, redis_url=URL, ttl=600, filterable_fields=fields)
    key = answers.store("feed the cat", "Twice a day.", metadata={"a": 1}, filters={"user": "u-1"})
    hits = answers.check("feed my kitten", filter_expression=Tag("user") == "u-1")
    check([(hit["response"], hit["metadata"]) for hit in hits], [("Twice a day.", {"a": 1})])
    check(answers.check("feed my kitten", filter_expression=Tag("user") == "u-2"), [])
    check(answers.check("book a flight"), [])
    answers.drop(keys=[key])
    check(answers.check("feed the cat"), [])


def history() -> None:
    chat = SemanticMessageHistory("chat", vectorizer=VECTORIZER, redis_url=URL)
    for text in ("my dog", "some soup", "more rain"):
        chat.add_message({"role": "user", "content": text})
    check(chat.get_recent(top_k=2, as_text=True), ["some soup", "more rain"])
    check(chat.get_relevant("bread", as_text=True), ["some soup"])


def router() -> None:
    routes = [
        Route(name="pets", references=["cat", "my dog"], distance_threshold=0.5),
        Route(name="food", references=["pizza", "some soup"], distance_threshold=0.5),
    ]
    topics = SemanticRouter("topics", routes, vectorizer=VECTORIZER, redis_url=URL)
    match = topics("a puppy")
    average = (distance("a puppy", "cat") + distance("a puppy", "my dog")) / 2
    assert match.name == "pets" and abs(match.distance - average) < 1e-5, match
    check(topics("book a flight").name, None)
    many = topics.route_many("pasta pizza soup cat dog", max_k=2)
    check([it.name for it in many], ["food", "pets"])
    topics.add_route_references("food", ["hotel"])
    check(topics("book a flight").name, "food")
    topics.remove_route("food")
    check(topics("pizza").name, None)


if __name__ == "__main__":
    warnings.simplefilter("ignore", UserWarning)
    queries("hash", "flat")
    queries("json", "hnsw")
    cache()
    history()
    router()
