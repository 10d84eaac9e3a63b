"""One family of exceptions. Each message is one line that names the cause and the remedy."""

import re

_KEPT_CHARACTERS = 600  # At each end of a message that is too long.
_LOGIN_IN_URL = re.compile(r"(?<=\w:/)(/?)[^\s/:@]*:\S{0,256}@")  # `Path` turns :// into :/.


class AnchorSlamError(Exception):
    """A failure that the user can mend. The command line prints it without a traceback."""

    def __str__(self) -> str:
        """The message, without any URL's login. A very long one loses its middle, so the remedy stays."""
        text = _LOGIN_IN_URL.sub(r"\1", super().__str__())
        if len(text) > 2 * _KEPT_CHARACTERS:
            text = f"{text[:_KEPT_CHARACTERS]} ... {text[-_KEPT_CHARACTERS:]}"
        return text


class InputError(AnchorSlamError):
    """A file, setting or request is missing, malformed or does not fit the rest."""


class LimitError(InputError):
    """An input is well formed but past a stated limit."""


class MapError(AnchorSlamError):
    """A map cannot be built, or the stored one is damaged, foreign or too new."""


class NetworkError(AnchorSlamError):
    """An address cannot be listened on, or a server cannot be used."""


class MissingExtraError(AnchorSlamError):
    """An optional dependency is not installed."""

    def __init__(self, extra: str, feature: str) -> None:
        super().__init__(
            f"{feature} needs the '{extra}' extra: run `pip install '.[{extra}]'` in the checkout"
        )

    def __reduce__(self) -> tuple[type[AnchorSlamError], tuple[object, ...]]:
        """Pickle as the base class, whose constructor takes the finished message."""
        return AnchorSlamError, self.args


def require(dependents: dict[str, object], flag: str, value: object) -> None:
    """Refuse options that would silently do nothing, because the `flag` they depend on is missing."""
    if not value and (given := [name for name, dependent in dependents.items() if dependent]):
        raise InputError(f"{given[0]} has no effect without {flag}: give that too, or leave it out")
