"""Where edits go: to a server, or into a map's annotations file. Either may be given the same edit twice."""

from contextlib import AsyncExitStack
from typing import Protocol

from slam_client.content.edits import Edit
from slam_client.link.stream import Connection, connect, run_on_network_thread
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.wire.channels import Server


class Destination(Protocol):
    def apply(self, edit: Edit) -> None:
        """Returns once the edit is stored."""

    def close(self) -> None:
        """May be called from another thread while `apply` runs."""


class ServerDestination:
    """Has a connection of its own, so that edits do not depend on the mapper's process or its stream."""

    def __init__(self, server: Server, timeout_s: float) -> None:
        self._server = server
        self._timeout_s = timeout_s
        self._stack = AsyncExitStack()
        self._connection: Connection | None = None

    def apply(self, edit: Edit) -> None:
        run_on_network_thread(self._apply(edit)).result()

    def close(self) -> None:
        if self._connection:
            run_on_network_thread(self._stack.aclose())

    async def _apply(self, edit: Edit) -> None:
        if self._connection is None:
            self._connection = await self._stack.enter_async_context(connect(self._server, self._timeout_s))
        try:
            if edit.annotation:
                await self._connection.annotate(edit.annotation, replace=edit.action == "update")
            else:
                await self._connection.remove_annotation(edit.id)
        except Exception:
            self._connection = None  # A new channel connects at once, where the old one would back off.
            await self._stack.aclose()
            raise


class FileDestination:
    def __init__(self, file: AnnotationFile) -> None:
        self._file = file

    def apply(self, edit: Edit) -> None:
        if edit.annotation is None:
            if any(annotation.id == edit.id for annotation in self._file.read()):
                self._file.remove(edit.id)
        elif edit.action == "update":
            self._file.replace(edit.annotation)
        else:
            self._file.add([edit.annotation])

    def close(self) -> None:
        pass
