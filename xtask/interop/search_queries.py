"""Gives Ruddle and Redis the same random documents and queries, and compares what they answer.

Usage: search_queries.py RUDDLE_PORT REDIS_PORT [QUERIES [SEED]]

The queries stay clear of what docs/compatibility.md lists under "Search".
"""

import json
import math
import re
import struct
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import zip_longest
from random import Random
from typing import Any

import redis

Argument = str | bytes | int | float

WORDS = """run running runs runner walk walked walking apple apples apply banana band bandana cat cats
cattle dog dogs boy child girl quick quickly slow red green blue café über x2 42 7 hello help world""".split()
STOP_WORDS = ["the", "and", "of"]
TAGS = ["red", "Green", "dark blue", "re-do", "rest", "12", "é"]
SCORERS = ["BM25STD", "BM25STD.TANH", "BM25STD.NORM", "BM25", "TFIDF", "TFIDF.DOCNORM", "DISMAX", "DOCSCORE"]
FIELDS = {
    "t": "TEXT",
    "u": "TEXT WEIGHT 2 INDEXMISSING SORTABLE",
    "w": "TEXT NOSTEM",
    "g": "TAG SEPARATOR , INDEXMISSING",
    "c": "TAG SEPARATOR , CASESENSITIVE SORTABLE",
    "n": "NUMERIC",
    "m": "NUMERIC SORTABLE",
    "p": "GEO",
    "v": "VECTOR FLAT 6 TYPE FLOAT32 DIM 3 DISTANCE_METRIC L2",
}
DOCUMENTS = 400
SHOWN = 12


class Server:
    def __init__(self, port: int, protocol: int) -> None:
        self.connection = redis.Connection(host="127.0.0.1", port=port, protocol=protocol)

    def __call__(self, *request: Argument) -> Any:
        self.connection.send_command(*request)
        try:
            return self.connection.read_response()
        except redis.ResponseError as error:
            return f"error: {error}"


def vector(random: Random) -> list[int]:
    """Distances between these are exact in single precision."""
    return [random.randrange(-1000, 1000) for _ in range(3)]


def document(random: Random) -> dict[str, Any]:
    def text(most: int) -> str:
        words = random.choices(WORDS + STOP_WORDS, k=random.randint(1, most))
        return " ".join(word.title() if random.random() < 0.1 else word for word in words)

    fields = {
        "u": text(4),
        "w": text(3),
        "g": ",".join(random.sample(TAGS, random.randint(1, 3))),
        "c": random.choice(TAGS),
        "n": random.randrange(-20, 100) / 4,
        "m": random.randrange(30),
        "p": f"{random.uniform(10, 11):.4f},{random.uniform(50, 51):.4f}",
        "v": vector(random),
        "s": random.choice([0.25, 0.5, 1]),
    }
    return {"t": "hello " * random.randint(0, 1) + text(14) + " end"} | {
        name: value for name, value in fields.items() if random.random() < 0.85
    }


def fill(random: Random) -> Iterator[list[Argument]]:
    yield ["FLUSHALL"]
    hash_schema = " ".join(f"{name} {kind}" for name, kind in FIELDS.items())
    json_schema = " ".join(f"$.{name} AS {name} {kind}" for name, kind in FIELDS.items())
    yield [*f"FT.CREATE h PREFIX 1 h: SCORE_FIELD s SCHEMA {hash_schema}".split()]
    yield [*f"FT.CREATE j ON JSON PREFIX 1 j: SCHEMA {json_schema}".split()]
    for index in "hj":
        yield ["FT.SYNUPDATE", index, "zzzzzzzz", "boy", "child"]
    for number in range(DOCUMENTS):
        fields = document(random)
        yield ["JSON.SET", f"j:{number}", "$", json.dumps(fields)]
        if "v" in fields:
            fields["v"] = struct.pack("<3f", *fields["v"])
        yield ["HSET", f"h:{number}", *(part for pair in fields.items() for part in pair)]


@dataclass
class Queries:
    """Writes one query, and notes what it has that makes Redis's scores a matter of chance."""

    random: Random
    dialect: int
    has_pattern: bool = False

    def pattern(self, word: str) -> str:
        self.has_pattern = True
        forms = [f"{word[:2]}*", f"{word[:3]}*", f"*{word[-2:]}", f"*{word[1:3]}*", f"%{word}%", f"%%{word}%%"]
        return self.random.choice(forms + [f"w'{word[0]}?*{word[-1]}'"] * (self.dialect > 1))

    def text(self, depth: int) -> str:
        choice, words = self.random.random(), self.random.sample(WORDS, 3)
        if depth > 0 and choice < 0.4:
            return self.group(self.text, depth)
        if choice < 0.5:
            return f'"{words[0]} {words[1]}"'
        if choice < 0.6:
            return f"({self.pattern(words[0].ljust(3, 'x'))})"
        if choice < 0.68:
            order = self.random.choice(["true", "false"])
            plain = self.random.sample(["hello", "end", "quick", "red", "dogs", "apples"], self.random.randint(2, 3))
            return f"((({' '.join(plain)})=>{{$slop:{self.random.randrange(6)};$inorder:{order}}})|zzz)"
        if choice < 0.75:
            return f"({words[0]}=>{{$weight:{self.random.choice([0.5, 3])}}})"
        return f"({words[0]})" if words[0].isdigit() else words[0]

    def group(self, part: Callable[[int], str], depth: int) -> str:
        parts = [part(depth - 1) for _ in range(self.random.randint(2, 3))]
        if self.random.random() < 0.5:
            return "(" + "|".join(f"({it})" for it in parts) + ")"
        signs = [""] + self.random.choices(["", "", "-", "~"], k=2)
        return "(" + " ".join(f"({sign}({it}))" for sign, it in zip(signs, parts)) + ")"

    def tags(self) -> str:
        tags = self.random.sample(TAGS, self.random.randint(1, 3))
        values = [tag.replace(" ", "\\ ").replace("-", "\\-") for tag in tags]
        if self.random.random() < 0.2:
            self.has_pattern = True
            values.append(self.random.choice(["re*", "*een", "*ar*"]))
        return f"@{self.random.choice('gc')}:{{{'|'.join(values)}}}"

    def clause(self, depth: int) -> str:
        choice, low = self.random.random(), self.random.randrange(-5, 25)
        if depth > 0 and choice < 0.35:
            return f"({self.tags()} {self.clause(depth - 1)})" if choice < 0.1 else self.mixed(depth)
        if choice < 0.5:
            return self.text(depth)
        if choice < 0.62:
            return f"@{self.random.choice(['t', 'u', 't|u'])}:({self.text(depth)})"
        if choice < 0.75:
            return self.tags()
        if choice < 0.88:
            high = self.random.choice([low + 1, low + 12, f"({low + 5}", "+inf"])
            return f"@{self.random.choice('nm')}:[{self.random.choice(['', '('])}{low} {high}]"
        if choice < 0.92 or self.dialect == 1:
            return f"@p:[10.5 50.5 {self.random.randrange(1, 60)} km]"
        comparison = self.random.choice(["==", "!=", "<", "<=", ">", ">="])
        return self.random.choice([f"@m{comparison}{low}", "ismissing(@g)", "@v:[VECTOR_RANGE 500000 $v]"])

    def mixed(self, depth: int) -> str:
        # Redis takes no field inside a group that starts with text.
        return f"(@n:[-inf +inf] {self.group(lambda depth: f'@m:[0 99] {self.clause(depth)}', depth)})"


def is_close(ours: Any, theirs: Any) -> bool:
    return math.isclose(float(ours), float(theirs), rel_tol=1e-6, abs_tol=1e-9)


def scores(reply: Any) -> dict[bytes, bytes]:
    return dict(zip(reply[1::2], reply[2::2]))


def parts(reply: Any) -> list[Any]:
    """A reply in pieces, with each document's fields as a map, since a hash has them in no order."""
    if isinstance(reply, dict):
        return [*reply.pop(b"results"), reply]
    return [dict(zip(part[::2], part[1::2])) if isinstance(part, list) else part for part in reply]


def difference(random: Random, servers: dict[int, tuple[Server, Server]]) -> str | None:
    """Asks one query for all its matches with their scores, and then for one page in some order."""
    queries = Queries(random, random.choice([1, 2, 2, 3]))
    query, index = queries.clause(2), random.choice("hj")
    while "-(" in query and "$slop" in query:
        query = queries.clause(2)
    options: list[Argument] = ["DIALECT", queries.dialect, "PARAMS", 2, "v", struct.pack("<3f", *vector(random))]
    sort_fields = ["n", "m", "u", "c", "t", "g"]
    if queries.dialect > 1 and random.random() < 0.15:
        query, sort_fields = f"({query})=>[KNN {random.randrange(30)} @v $v AS d]", ["d", "m"]
    options += random.choice([[], [], [], ["VERBATIM"], ["INFIELDS", 1, "t"]])
    if '"' not in query and random.random() < 0.15:
        options += ["FILTER", "m", 3, "(20"]
    scorer = random.choice(SCORERS)
    request = ["FT.SEARCH", index, query, *options, "NOCONTENT", "WITHSCORES", "SCORER", scorer, "LIMIT", 0, DOCUMENTS]
    ours, theirs = (server(*request) for server in servers[2])
    if isinstance(theirs, str) or isinstance(ours, str):
        return f"{request}\n  Ruddle {ours!r:.300}\n  Redis  {theirs!r:.300}"
    ours, theirs = scores(ours), scores(theirs)
    if ours.keys() != theirs.keys():
        return f"{request}\n  only Ruddle {ours.keys() - theirs.keys()!r:.300}\n  only Redis  {theirs.keys() - ours.keys()!r:.300}"
    divides_by_distance = scorer in ("BM25", "TFIDF", "TFIDF.DOCNORM")
    is_all_words = "FILTER" not in options and not re.search('@[gcnmpv]|"|slop', query)
    if not queries.has_pattern and (is_all_words or not divides_by_distance):
        for key in (key for key in ours if not is_close(ours[key], theirs[key])):
            return f"{request}\n  {key!r}: Ruddle {ours[key]!r}, Redis {theirs[key]!r}"

    sort_field = random.choice(sort_fields)
    options += ["SORTBY", sort_field, random.choice(["ASC", "DESC"]), *["WITHSORTKEYS"] * (sort_field != "n")]
    options += ["LIMIT", random.choice([0, 0, 3]), random.choice([1, 5, 20])]
    options += random.choice([[], ["NOCONTENT"], ["RETURN", 4, "t", "n", "d", "c"], ["RETURN", 3, "m", "AS", "x"]])
    request = ["FT.SEARCH", index, query, *options]
    ours, theirs = (parts(server(*request)) for server in servers[random.choice([2, 3])])
    for our, their in zip_longest(ours, theirs):
        if our != their:
            return f"{request}\n  Ruddle {our!r:.500}\n  Redis  {their!r:.500}"
    return None


def main(ruddle_port: int, redis_port: int, count: int = 3000, seed: int = 1) -> None:
    random = Random(seed)
    servers = {protocol: (Server(ruddle_port, protocol), Server(redis_port, protocol)) for protocol in (2, 3)}
    for request in fill(random):
        ours, theirs = (server(*request) for server in servers[2])
        assert ours == theirs and not isinstance(ours, str), (request, ours, theirs)
    differences = [found for _ in range(count) if (found := difference(random, servers))]
    print(*sorted(differences, key=lambda found: found.index("\n"))[:SHOWN], sep="\n")
    print(f"{count} queries, {len(differences)} differences")
    sys.exit(bool(differences))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
