"""How long work reports its progress without knowing about terminals."""

from collections.abc import Iterable
from typing import TypeVar

_T = TypeVar("_T")


class Progress:
    """Takes progress and notes, and shows nothing. The command line passes a subclass that draws bars."""

    def over(self, items: Iterable[_T], label: str, total: int | None = None) -> Iterable[_T]:
        return items

    def note(self, message: str) -> None:
        """Something that the user should know, and that does not stop the work."""


SILENT = Progress()
