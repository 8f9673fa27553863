"""redis-om's hash and JSON models, with their migrations and queries."""

import datetime
import os

from common import DIMENSIONS, URL, check, embed

os.environ["REDIS_OM_URL"] = URL

from redis_om import (
    EmbeddedJsonModel,
    Field,
    HashModel,
    JsonModel,
    KNNExpression,
    NotFoundError,
    SchemaDetector,
    VectorFieldOptions,
    get_redis_connection,
)
from redis_om.model.model import FindQuery
from redisvl.redis.utils import array_to_buffer

VECTOR = VectorFieldOptions.flat(
    VectorFieldOptions.TYPE.FLOAT32, DIMENSIONS, VectorFieldOptions.DISTANCE_METRIC.COSINE
)


class Customer(HashModel, index=True):
    name: str = Field(index=True)
    email: str = Field(index=True)
    age: int = Field(index=True, sortable=True)
    joined: datetime.date = Field(index=True)
    about: str = Field(index=True, full_text_search=True)


class Address(EmbeddedJsonModel, index=True):
    city: str = Field(index=True)


class Shop(JsonModel, index=True):
    name: str = Field(index=True)
    rating: float = Field(index=True, sortable=True)
    is_open: bool = Field(index=True)
    goods: list[str] = Field(index=True)
    address: Address
    vector: list[float] = Field(vector_options=VECTOR)
    nearness: float | None = None


def names(query: FindQuery) -> list[str]:
    return sorted(model.name for model in query.all())


def hashes() -> None:
    for age, name, about in [(31, "Ada", "keeps cats"), (45, "Abe", "runs"), (28, "Mia", "running")]:
        joined = datetime.date(1990 + age, 1, 1)
        last = Customer(name=name, email=f"{name}@a-b.test", age=age, joined=joined, about=about).save()
    check(Customer.get(last.pk), last)
    check(names(Customer.find(Customer.email == "Ada@a-b.test")), ["Ada"])
    check(names(Customer.find((Customer.age > 30) & (Customer.name != "Abe"))), ["Ada"])
    check(names(Customer.find((Customer.age < 30) | ~(Customer.age < 40))), ["Abe", "Mia"])
    check(names(Customer.find(Customer.name << ["Mia", "Zed"])), ["Mia"])
    check(names(Customer.find(Customer.about % "run")), ["Abe", "Mia"])
    check(names(Customer.find(Customer.joined > datetime.date(2030, 1, 1))), ["Abe"])
    check(names(Customer.find(Customer.name.startswith("Ab"))), ["Abe"])
    check(names(Customer.find(Customer.name.endswith("ia"))), ["Mia"])
    check(names(Customer.find(Customer.email.contains("da@"))), ["Ada"])
    check([it.age for it in Customer.find().sort_by("-age").page(1, 2)], [31, 28])
    last.update(age=50)
    check(Customer.find(Customer.age >= 45).count(), 2)
    Customer.find(Customer.age >= 45).delete()
    check(names(Customer.find()), ["Ada"])
    try:
        Customer.get(last.pk)
    except NotFoundError:
        return
    raise AssertionError("a deleted model was found")


def documents() -> None:
    for rating, name, city, goods in [
        (4.5, "Paws", "New York", ["cat", "dog"]),
        (3.0, "Slice", "New York", ["pizza", "bread"]),
        (4.8, "Crumb", "Oslo", ["bread", "cat"]),
    ]:
        place, vector = Address(city=city), embed(" ".join(goods))
        last = Shop(name=name, rating=rating, is_open=rating > 4, goods=goods, address=place, vector=vector)
        last.save()
    check(Shop.get(last.pk).address.city, "Oslo")
    check(names(Shop.find(Shop.address.city == "New York")), ["Paws", "Slice"])
    check(names(Shop.find(Shop.goods << ["bread"])), ["Crumb", "Slice"])
    check(names(Shop.find(Shop.is_open == False)), ["Slice"])  # noqa: E712 (it builds a query)
    check([it.name for it in Shop.find(Shop.rating > 4).sort_by("-rating").all()], ["Crumb", "Paws"])
    kitten = array_to_buffer(embed("kitten"), "float32")
    knn = KNNExpression(k=2, vector_field=Shop.vector, score_field=Shop.nearness, reference_vector=kitten)
    check([it.name for it in Shop.find(knn=knn).all()], ["Paws", "Crumb"])
    last.update(address__city="Bergen")
    check(names(Shop.find(Shop.address.city == "Bergen")), ["Crumb"])


if __name__ == "__main__":
    for _ in range(2):
        SchemaDetector(conn=get_redis_connection()).run()
    hashes()
    documents()
