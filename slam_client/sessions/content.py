"""A session's own annotations, which may be placed before there is a world to place them in."""

from collections import defaultdict

from slam_core.geometry.transforms import Similarity
from slam_core.maps.annotations import Annotation


class Content:
    def __init__(self) -> None:
        self._local: dict[int | None, list[Annotation]] = defaultdict(list)
        self._global: list[Annotation] = []

    def keep_local(self, annotation: Annotation, local_map: int) -> None:
        self._local[local_map].append(annotation)

    def keep_global(self, annotation: Annotation) -> None:
        self._global.append(annotation)

    def take_local(self, local_map: int, world_from_local: Similarity) -> list[Annotation]:
        """Move a local map's content to the world."""
        return [annotation.moved(world_from_local) for annotation in self._local.pop(local_map, [])]

    def in_local(self, local_map: int | None) -> list[Annotation]:
        return list(self._local.get(local_map, []))

    def in_world(self, from_server: list[Annotation]) -> list[Annotation]:
        """The server's content, and ours until the server has it."""
        if self._global:
            known = {annotation.id for annotation in from_server}
            self._global = [annotation for annotation in self._global if annotation.id not in known]
        return from_server + self._global
