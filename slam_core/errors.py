"""One family of exceptions. Each message is one line that names the cause and the remedy."""

_KEPT = 600


class AnchorSlamError(Exception):
    """A failure that the user can mend. The command line prints it without a traceback."""

    def __str__(self) -> str:
        """The message. One that quotes a runaway value loses its middle, and keeps its remedy."""
        text = super().__str__()
        return text if len(text) <= 2 * _KEPT else f"{text[:_KEPT]} ... {text[-_KEPT:]}"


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
        return AnchorSlamError, self.args
