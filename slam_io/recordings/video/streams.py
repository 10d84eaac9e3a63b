"""RTSP and HTTP cameras: reading their pictures through FFmpeg, and naming why one gives none."""

import re
import socket
import time
from collections.abc import Generator
from dataclasses import dataclass, field
from functools import partial
from typing import Any
from urllib.parse import urlsplit

import av
import av.error

from slam_core.errors import InputError
from slam_io.recordings.video.connection import LiveSettings, Picture, SourceError
from slam_io.recordings.video.layout import Layout

_DEFAULT_PORTS = {"http": 80, "https": 443, "rtsp": 554, "rtsps": 322}
_FFMPEG_OPTIONS = {
    "rtsp_transport": "tcp",  # Lost UDP packets would smear the picture.
    "analyzeduration": "1",  # These three keep FFmpeg from buffering frames.
    "probesize": "32768",
    "flags": "low_delay",
    "protocol_whitelist": "http,https,rtsp,rtsps,rtp,tcp,tls,udp",  # A playlist must not open local files.
}
_ESCAPE_HINT = "in a user name or password, write / as %2F, ? as %3F and # as %23"
_STREAM_HINT = "give the address of the video stream itself, from the camera's manual"
_STATUS_CAUSES: dict[type[Exception], str] = {
    av.error.HTTPBadRequestError: "rejects the request (400 Bad Request): check the scheme and the path",
    av.error.HTTPForbiddenError: "forbids access (403 Forbidden): check the login and its permissions",
    av.error.HTTPNotFoundError: "has no stream at that path (404 Not Found): check the path in its manual",
    av.error.HTTPTooManyRequestsError: "is busy (429 Too Many Requests): close its other viewers",
    av.error.HTTPOtherClientError: "rejects the request (a 4xx status): check the path and other viewers",
    av.error.HTTPServerError: "is busy or failing (a 5xx server error): close other viewers, or restart it",
}


@dataclass(frozen=True)
class Stream:
    """A network camera. FFmpeg's own errors quote the URL with its password, so none is passed on."""

    url: str = field(repr=False)
    settings: LiveSettings

    @property
    def name(self) -> str:
        """The URL without its login, query and key=value path segments, as each can hold a password."""
        scheme, separator, rest = self.url.partition("://")
        parameters = re.search(r"[?#]|/[^/?#]*=", rest)
        end = parameters.start() if parameters else len(rest)
        if not (separator and scheme.isalpha()) or "@" in rest[end:]:
            return "the stream"  # There is no telling where the password ends.
        return f"{scheme}://{rest[:end].rpartition('@')[2]}"

    def pictures(self) -> Generator[Picture, None, None]:
        """The pictures of one connection. It always ends with an `InputError` that says why."""
        endpoint = self._endpoint()
        scheme, _, rest = self.url.partition("://")
        deadline_s = time.monotonic() + self.settings.connect_timeout_s
        try:
            container = av.open(
                f"{scheme.lower()}://{rest}",
                options=_FFMPEG_OPTIONS,
                timeout=(self.settings.connect_timeout_s, self.settings.stall_timeout_s),
                metadata_errors="replace",
            )
        except (av.FFmpegError, OSError) as error:
            # FFmpeg's RTSP client reports a timeout as invalid data, so the clock decides.
            timed_out = time.monotonic() >= deadline_s
            raise self._opening_error(TimeoutError() if timed_out else error, endpoint) from None
        with container:
            yield from self._decode(container)

    def _endpoint(self) -> tuple[str, int]:
        """The host and port. A malformed URL is refused here, before any part of it is sent anywhere."""
        try:
            parts = urlsplit(self.url)
            if parts.scheme in _DEFAULT_PORTS and parts.hostname:
                return parts.hostname, parts.port or _DEFAULT_PORTS[parts.scheme]
        except ValueError:
            raise InputError(
                f"{self.name} has no valid host and port: check them, and {_ESCAPE_HINT}"
            ) from None
        raise InputError(
            f"{self.name} is neither a file nor a supported address: "
            "start it with rtsp://, rtsps://, http:// or https://"
        )

    def _decode(self, container: Any) -> Generator[Picture, None, None]:
        if not container.streams.video:
            raise SourceError(f"{self.name} holds no video: {_STREAM_HINT}")
        stream = container.streams.video[0]
        if stream.codec_context is None:
            raise InputError(f"{self.name} uses an unknown codec: set the camera to H.264, H.265 or MJPEG")
        if (container.size or 0) > 0 and _is_video_file(container):
            raise InputError(
                f"{self.name} is a video file, not a live stream: download it, and give its path"
            )
        cause = "closed the connection: check that the camera is on, and has no other viewer"
        undecodable = False
        try:
            for packet in container.demux(stream):
                try:
                    frames = packet.decode()
                except av.FFmpegError:
                    undecodable = True
                    continue
                for frame in frames:
                    undecodable = False
                    layout = Layout.of(frame, stream, self.name)
                    yield Picture(layout.size, partial(layout.upright, frame, colour=True))
        except (av.error.ExitError, TimeoutError):
            cause = "stalled with the connection open: check the network, or restart the camera"
        except (av.FFmpegError, OSError):
            pass  # FFmpeg reports a connection that breaks in mid-picture as invalid data or an I/O error.
        if undecodable:
            cause = f"sends data that cannot be decoded as video: {_STREAM_HINT}"
        raise SourceError(f"{self.name} {cause}")

    def _opening_error(self, error: Exception, endpoint: tuple[str, int]) -> InputError:
        if isinstance(error, av.error.HTTPUnauthorizedError):
            # Not a SourceError, which is retried: cameras lock an account after a few failed logins.
            return InputError(
                f"{self.name} needs a login, or rejects this one (401 Unauthorized): check the user name "
                "and password, which go before the host as USER:PASSWORD@"
            )
        cause = _STATUS_CAUSES.get(type(error)) or self._unreachable(endpoint) or self._not_video(error)
        if re.search(r"://[^/?#]*[/?#].*@", self.url):
            cause += f", and {_ESCAPE_HINT}"
        return SourceError(f"{self.name} {cause}")

    def _unreachable(self, endpoint: tuple[str, int]) -> str | None:
        """Why a plain TCP connection fails, if it does. FFmpeg reports most causes as "I/O error"."""
        try:
            socket.create_connection(endpoint, self.settings.stall_timeout_s).close()
        except (socket.gaierror, UnicodeError):
            return "has a host name that cannot be resolved: check its spelling, or give the IP address"
        except ConnectionRefusedError:
            return "refused the connection: check the port, and that the camera's streaming is switched on"
        except OSError as error:
            return f"cannot be reached ({error.strerror or error}): check that it is on, and on this network"
        return None

    def _not_video(self, error: Exception) -> str:
        """Why a host that accepts connections gave no stream."""
        if isinstance(error, TimeoutError):
            return (
                f"is connected but stalls, and sent no video in {self.settings.connect_timeout_s:g} s "
                "(timed out): close its other viewers, or restart it"
            )
        scheme = urlsplit(self.url).scheme
        if isinstance(error, av.error.InvalidDataError) and scheme.startswith("rtsp"):
            return "closed the connection, or gave no RTSP video: check the port and the path in its manual"
        if isinstance(error, av.error.InvalidDataError):
            return f"answers with something that is not a video, such as a web page: {_STREAM_HINT}"
        if scheme in ("https", "rtsps"):
            return "failed the TLS handshake or closed the connection: check that this port uses TLS"
        return "closed the connection before any video: check the scheme and port, and its other viewers"


def _is_video_file(container: Any) -> bool:
    """Whether an HTTP response of known length is a finished video, and not a playlist or a snapshot."""
    name = container.format.name
    return name not in ("hls", "mpjpeg", "image2") and not name.endswith("_pipe")
