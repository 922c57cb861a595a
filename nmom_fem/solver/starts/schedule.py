"""Which starts to try at each point of a fine sweep, where neighbours differ little."""

from collections.abc import Callable, Iterable
from typing import Any

_PERIOD = 6  # points, within which every start has had its turn


class StartSchedule:
    """Lets the starts take turns: a minimum exists for a while before it is the lowest."""

    def __init__(self) -> None:
        self._turn, self._fruitful = 0, set[int]()
        self._recalled: dict[str, Any] = {}

    def picks(self, number: int) -> bool:
        """Tell whether a start is due: at first all, then the fruitful and the others in turn."""
        is_due = self._turn == 0 or (number - self._turn) % _PERIOD == 0
        return is_due or number in self._fruitful

    def recall[T](self, name: str, find: Callable[[], T]) -> T:
        """Give what `find` gave at the start of this period."""
        if name not in self._recalled:
            self._recalled[name] = find()
        return self._recalled[name]

    def move_on(self, fruitful: Iterable[int]) -> None:
        self._turn, self._fruitful = self._turn + 1, set(fruitful)
        if self._turn % _PERIOD == 0:
            self._recalled.clear()
