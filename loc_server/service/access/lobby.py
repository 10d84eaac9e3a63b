"""The limit on calls and connections that have shown no token."""

from collections import Counter
from collections.abc import Callable, Hashable

ANONYMOUS_LIMIT = 64


class Lobby:
    """Holds calls or connections that have shown no token, and evicts one when it is over its limit.

    Refusing the newest would let whoever fills the lobby first keep out everyone else, health checks and
    clients about to show a token among them. So the host with the most entries loses its oldest one.
    """

    def __init__(self, limit: int = ANONYMOUS_LIMIT) -> None:
        self._limit = limit
        self._held: dict[Hashable, tuple[str, Callable[[], None]]] = {}

    def enter(self, key: Hashable, host: str, evict: Callable[[], None]) -> None:
        self._held[key] = (host, evict)
        if len(self._held) > self._limit:
            busiest = Counter(host for host, _ in self._held.values()).most_common(1)[0][0]
            oldest = next(key for key, (host, _) in self._held.items() if host == busiest)
            self._held.pop(oldest)[1]()

    def leave(self, key: Hashable) -> None:
        self._held.pop(key, None)
