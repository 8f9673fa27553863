"""What the scripts of this folder share. Each takes the server's port as its one argument."""

import math
import re
import sys
from typing import Any

URL = f"redis://127.0.0.1:{int(sys.argv[1])}"

TOPICS = [
    {"cat", "cats", "dog", "dogs", "kitten", "puppy", "pet"},
    {"pizza", "pasta", "soup", "bread", "dinner", "food"},
    {"rain", "snow", "sun", "storm", "weather"},
    {"train", "flight", "ticket", "hotel", "travel"},
]
DIMENSIONS = len(TOPICS) + 1


def embed(text: str, **_: Any) -> list[float]:
    """Stands in for a model: one axis for each topic, and one for the words of none."""
    words = re.findall(r"[a-z]+", text.lower())
    vector = [float(sum(word in topic for word in words)) for topic in TOPICS]
    vector.append(0.1 * (1 + len(words) - sum(vector)))
    length = math.hypot(*vector)
    return [part / length for part in vector]


def embed_many(texts: list[str], **_: Any) -> list[list[float]]:
    return [embed(text) for text in texts]


def distance(first: str, second: str) -> float:
    """The cosine distance of two texts."""
    return 1 - sum(a * b for a, b in zip(embed(first), embed(second)))


def check(found: object, expected: object) -> None:
    assert found == expected, f"found {found!r}, expected {expected!r}"
