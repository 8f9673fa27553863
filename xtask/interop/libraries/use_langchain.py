"""LangChain's vector store, caches and chat history."""

from common import URL, check, distance, embed, embed_many
from langchain_core.documents import Document
from langchain_core.embeddings import Embeddings
from langchain_core.outputs import Generation
from langchain_redis import (
    RedisCache,
    RedisChatMessageHistory,
    RedisConfig,
    RedisSemanticCache,
    RedisVectorStore,
)
from redisvl.query.filter import Num, Tag

TEXTS = ["a cat and a dog", "the cat eats pizza", "pasta for dinner", "rain on the train"]


class Topics(Embeddings):
    def embed_documents(self, texts: list[str]) -> list[list[float]]:
        return embed_many(texts)

    def embed_query(self, text: str) -> list[float]:
        return embed(text)


def texts(documents: list[Document]) -> list[str]:
    return [document.page_content for document in documents]


def vector_store(storage: str, algorithm: str) -> None:
    config = RedisConfig(
        index_name=f"notes-{storage}",
        redis_url=URL,
        storage_type=storage,
        indexing_algorithm=algorithm,
        metadata_schema=[{"name": "owner", "type": "tag"}, {"name": "page", "type": "numeric"}],
    )
    notes = RedisVectorStore(Topics(), config=config)
    metadata = [{"owner": ["a-1", "b 2"][page % 2], "page": page} for page in range(len(TEXTS))]
    notes.add_texts(TEXTS, metadata, keys=[f"n{page}" for page in range(len(TEXTS))])

    check(texts(notes.similarity_search("kitten", k=2)), TEXTS[:2])
    for document, score in notes.similarity_search_with_score("kitten", k=4):
        assert abs(score - distance("kitten", document.page_content)) < 1e-5, (document, score)
    theirs = notes.similarity_search("kitten", k=1, filter=Tag("owner") == "b 2")
    check((texts(theirs), theirs[0].metadata["owner"]), ([TEXTS[1]], "b 2"))
    check(texts(notes.similarity_search("food", k=1, filter=Num("page") >= 2)), [TEXTS[2]])
    check(texts(notes.similarity_search("pet", k=4, distance_threshold=0.1)), TEXTS[:1])
    check(len(notes.max_marginal_relevance_search("kitten", k=2, fetch_k=4)), 2)
    check(texts(notes.as_retriever(search_kwargs={"k": 1}).invoke("storm")), [TEXTS[3]])
    check(texts(notes.get_by_ids(["n2"])), [TEXTS[2]])

    notes.delete(["n0"])
    again = RedisVectorStore.from_existing_index(config.index_name, Topics(), redis_url=URL)
    check(texts(again.similarity_search("kitten", k=1)), [TEXTS[1]])


def caches() -> None:
    answer = [Generation(text="Twice a day.")]
    exact = RedisCache(redis_url=URL, ttl=600)
    exact.update("feed the cat", "model", answer)
    check(exact.lookup("feed the cat", "model"), answer)
    check(exact.lookup("feed the dog", "model"), None)
    exact.clear()
    check(exact.lookup("feed the cat", "model"), None)

    semantic = RedisSemanticCache(Topics(), redis_url=URL, distance_threshold=0.1)
    semantic.update("feed the cat", "model", answer)
    check(semantic.lookup("feed my kitten", "model"), answer)
    check(semantic.lookup("book a flight", "model"), None)
    check(semantic.lookup("feed my kitten", "another model"), None)
    semantic.clear()
    check(semantic.lookup("feed the cat", "model"), None)


def history() -> None:
    mine = RedisChatMessageHistory("u-1", redis_url=URL)
    # The library can read the definition of an index that exists only in RESP2.
    other = RedisChatMessageHistory("u-2", redis_url=f"{URL}?protocol=2")
    other.add_user_message("my own weather question")
    said = [f"message {number} about the weather" for number in range(12)] + ["running late"]
    for text in said:
        mine.add_user_message(text)
    check([message.content for message in mine.messages], said)
    check(len(mine), len(said))
    check([found["content"] for found in mine.search_messages("running")], said[-1:])
    check(len(mine.search_messages("weather", limit=50)), 12)
    mine.clear()
    check((mine.messages, len(other.messages)), ([], 1))


if __name__ == "__main__":
    vector_store("hash", "FLAT")
    vector_store("json", "HNSW")
    caches()
    history()
