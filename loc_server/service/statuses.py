"""The server's own errors, and the one table from errors to gRPC and HTTP statuses."""

import logging
from dataclasses import dataclass

from grpc import StatusCode

from slam_core.errors import AnchorSlamError, InputError, LimitError, MapError, NetworkError

_log = logging.getLogger("anchorslam")


class UnauthenticatedError(AnchorSlamError):
    """The call has no valid token."""


class ForbiddenError(AnchorSlamError):
    """The token lacks the right for the call, or the call comes from a foreign host or origin."""


class UnknownMapError(AnchorSlamError):
    """No map of that name is served."""


class ExpiredError(AnchorSlamError):
    """A web session's handle is unknown, or no longer known."""


class IdleError(AnchorSlamError):
    """The client sent or read nothing for too long."""


class BusyError(AnchorSlamError):
    """The server is full, or asked too often. The same request may succeed later."""


class UnavailableError(AnchorSlamError):
    """A worker or the disk failed. The same request may succeed later."""


class WorkerLostError(UnavailableError):
    """A worker died or hung while it had this request, which may be the cause."""


@dataclass(frozen=True)
class Status:
    grpc: StatusCode
    http: int
    message: str


# The first row that matches counts, so a subclass comes before its base.
_TABLE: tuple[tuple[type[Exception], StatusCode, int], ...] = (
    (UnauthenticatedError, StatusCode.UNAUTHENTICATED, 401),
    (ForbiddenError, StatusCode.PERMISSION_DENIED, 403),
    (UnknownMapError, StatusCode.NOT_FOUND, 404),
    (ExpiredError, StatusCode.NOT_FOUND, 410),
    (BusyError, StatusCode.RESOURCE_EXHAUSTED, 429),
    (UnavailableError, StatusCode.UNAVAILABLE, 503),
    (LimitError, StatusCode.RESOURCE_EXHAUSTED, 413),
    (IdleError, StatusCode.DEADLINE_EXCEEDED, 408),
    (InputError, StatusCode.INVALID_ARGUMENT, 400),
)


def status_of(error: Exception) -> Status:
    """The status to send for an error. The details of the server's own faults go only to its log."""
    for kind, code, http in _TABLE:
        if isinstance(error, kind):
            if kind is not UnauthenticatedError:  # Anyone could fill the log. The metrics count these.
                _log.info("refused", extra={"fields": {"status": code.name}})
            return Status(code, http, str(error))
    if isinstance(error, MapError | NetworkError):
        _log.error("map unavailable", extra={"fields": {"error": str(error)}})
        return Status(StatusCode.UNAVAILABLE, 503, "the map cannot be used just now: try again")
    _log.error("internal error", exc_info=error)
    return Status(StatusCode.INTERNAL, 500, "internal error: the server's log has the details")
