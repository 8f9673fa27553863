"""Gives Ruddle and Redis the same random documents and aggregations, and compares their rows.

Usage: search_aggregations.py RUDDLE_PORT REDIS_PORT [REQUESTS [SEED]]

The requests stay clear of what docs/compatibility.md lists under "Aggregation and suggestions".
"""

import math
import struct
import sys
from random import Random
from typing import Any

from search_queries import DOCUMENTS, Argument, Server, fill, vector

QUERIES = ["*", "run", "cat|dog", "@g:{red}", "@m:[3 20]", "-apple", "hello world"]


class Pipeline:
    """Steps that name only the properties that the rows have by then."""

    def __init__(self, random: Random) -> None:
        self.random = random
        self.numbers, self.texts, self.keys = ["@n", "@m"], ["@t", "@g", "@c"], ["@__key"]
        loaded = self.keys + self.numbers + self.texts
        self.steps: list[Argument] = ["LOAD", len(loaded), *loaded]
        self.steps += ["FILTER", " && ".join(f"exists({name})" for name in loaded)]
        for _ in range(random.randint(1, 4)):
            random.choice([self.compute, self.spell, self.filter, self.group])()
        if random.random() < 0.5:
            # The keys come last, so that no two rows tie.
            first = random.sample(self.numbers[:1] + self.texts[:1], 1)
            names = list(dict.fromkeys(first + self.keys))
            order = [word for name in names for word in (name, random.choice(["ASC", "DESC"]))]
            self.steps += ["SORTBY", len(order), *order, "LIMIT", random.choice([0, 2]), random.choice([1, 7, 500])]

    def number(self, depth: int) -> str:
        choice, inner = self.random.choice, lambda: self.number(depth - 1)
        if depth == 0:
            return choice([*self.numbers, *self.numbers, "2", "0.5", "-3", "100"])
        return choice([
            lambda: f"({inner()} {choice('+-*')} {inner()})",
            lambda: f"{inner()} {choice('+-*')} {inner()} {choice('/%')} {choice(['4', '8'])}",
            lambda: f"{choice(['abs', 'floor', 'ceil'])}({inner()})",
            lambda: f"strlen({self.text(depth - 1)})",
            lambda: f"contains({self.text(depth - 1)}, '{choice(['e', 'an', 'run'])}')",
            lambda: f"case({self.condition(depth - 1)}, {inner()}, {inner()})",
            lambda: f"{choice(['day', 'month', 'dayofweek', 'dayofyear'])}(abs(floor({inner()})) % 9000 * 100000)",
        ])()

    def text(self, depth: int) -> str:
        choice, inner = self.random.choice, lambda: self.text(depth - 1)
        if depth == 0:
            return choice([*self.texts, *self.texts, "'red'", '"Cat"'])
        return choice([
            lambda: f"{choice(['upper', 'lower'])}({inner()})",
            lambda: f"substr({inner()}, {choice([0, 1, -2])}, {choice([1, 3, -1])})",
            lambda: f"format('%s:%s', {inner()}, floor({self.number(depth - 1)}))",
        ])()

    def condition(self, depth: int) -> str:
        choice, side = self.random.choice, self.random.choice([self.number, self.text])
        simple = f"{side(depth)} {choice(['==', '!=', '<', '<=', '>', '>='])} {side(0)}"
        if depth == 0:
            return simple
        return choice([simple, f"!({simple})", f"{simple} {choice(['&&', '||'])} {self.condition(depth - 1)}"])

    def name(self, kind: list[str]) -> str:
        kind.append(f"@x{len(self.steps)}")
        return kind[-1][1:]

    def compute(self) -> None:
        """Adding zero turns -0 into 0."""
        self.steps += ["APPLY", f"{self.number(2)} + 0", "AS", self.name(self.numbers)]

    def spell(self) -> None:
        self.steps += ["APPLY", self.text(2), "AS", self.name(self.texts)]

    def filter(self) -> None:
        self.steps += ["FILTER", self.condition(1)]

    def group(self) -> None:
        choice, numbers, texts = self.random.choice, self.numbers, self.texts
        self.keys = self.random.sample(numbers + texts, self.random.randint(0, min(2, len(numbers + texts))))
        self.numbers, self.texts = ([key for key in self.keys if key in kind] for kind in (numbers, texts))
        self.steps += ["GROUPBY", len(self.keys), *self.keys]
        for _ in range(self.random.randint(1, 3)):
            reducer = choice([
                ["COUNT", 0],
                [choice(["SUM", "MIN", "MAX"]), 1, choice(numbers)],
                ["COUNT_DISTINCT", 1, choice(numbers + texts)],
                ["FIRST_VALUE", 4, (by := choice(numbers)), "BY", by, choice(["ASC", "DESC"])],
            ])
            self.steps += ["REDUCE", *reducer, "AS", self.name(self.numbers)]
        # Their last digits depend on the order of the rows, so no later step reads these.
        self.steps += ["REDUCE", choice(["AVG", "STDDEV"]), 1, choice(numbers), "AS", "rough"]


def hybrid(random: Random) -> list[Argument]:
    """Both rankings are whole, since the servers may cut a tie at different documents."""
    request: list[Argument] = ["SEARCH", random.choice(QUERIES[1:4]), "YIELD_SCORE_AS", "text", "VSIM", "@v", "$v"]
    request += random.choice([["KNN", 2, "K", random.randint(1, 30)], ["RANGE", 2, "RADIUS", 900]])
    request += random.choice([[], ["FILTER", random.choice(QUERIES[1:])]])
    request += ["YIELD_SCORE_AS", "near", "COMBINE", "LINEAR", 6, "ALPHA", random.random(), "BETA", random.random()]
    request += ["WINDOW", DOCUMENTS, "LIMIT", 0, DOCUMENTS]
    return [*request, "PARAMS", 2, "v", struct.pack("<3f", *vector(random))]


def is_same(ours: Any, theirs: Any) -> bool:
    if isinstance(ours, list) and isinstance(theirs, list):
        return len(ours) == len(theirs) and all(map(is_same, ours, theirs))
    try:
        return ours == theirs or math.isclose(float(ours), float(theirs), rel_tol=1e-6, abs_tol=1e-9)
    except (TypeError, ValueError):
        return False


def rows(reply: Any, request: list[Argument]) -> Any:
    if isinstance(reply, str):
        return [reply]
    if request[0] == "FT.HYBRID":
        return sorted([list(pair) for pair in sorted(zip(row[::2], row[1::2]))] for row in reply[3])
    return reply[1:] if "SORTBY" in request else sorted(reply[1:])


def difference(random: Random, servers: list[Server]) -> str | None:
    request: list[Argument] = ["FT.AGGREGATE", random.choice("hj"), random.choice(QUERIES), *Pipeline(random).steps]
    if random.random() < 0.1:
        request = ["FT.HYBRID", random.choice("hj"), *hybrid(random)]
    ours, theirs = (rows(server(*request), request) for server in servers)
    if is_same(ours, theirs):
        assert not any(isinstance(row, str) for row in ours), (request, ours)
        return None
    first = next((pair for pair in zip(ours, theirs) if not is_same(*pair)), (len(ours), len(theirs)))
    return f"{request}\n  Ruddle {first[0]!r:.400}\n  Redis  {first[1]!r:.400}"


def main(ruddle_port: int, redis_port: int, count: int = 2000, seed: int = 1) -> None:
    random, servers = Random(seed), [Server(ruddle_port, 2), Server(redis_port, 2)]
    for request in fill(random):
        ours, theirs = (server(*request) for server in servers)
        assert ours == theirs and not isinstance(ours, str), (request, ours, theirs)
    differences = [found for _ in range(count) if (found := difference(random, servers))]
    print(*sorted(differences, key=lambda found: found.index("\n"))[:12], sep="\n")
    print(f"{count} requests, {len(differences)} differences")
    sys.exit(bool(differences))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
