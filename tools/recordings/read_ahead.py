"""Decode on a second thread while the policy runs on the first."""

from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor
from itertools import islice
from typing import TypeVar

Item = TypeVar("Item")


def read_ahead(items: Iterator[Item], count: int) -> Generator[Item, None, None]:
    """The same items and errors, with at most twice `count` in memory."""

    def take() -> list[Item]:
        return list(islice(items, count))

    with ThreadPoolExecutor(1, "footage") as reader:
        upcoming = reader.submit(take)
        while ready := upcoming.result():
            upcoming = reader.submit(take)
            yield from ready
