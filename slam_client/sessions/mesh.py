"""A session that is localized against a textured model, with no server."""

import time
from dataclasses import replace
from pathlib import Path

import cv2

from slam_client.content.destinations import Destination, FileDestination
from slam_client.engines.interface import Engine, Input, Setup
from slam_client.engines.mesh.engine import MeshEngine
from slam_client.link.updates import Described
from slam_client.sessions.session import Estimate, Session, State
from slam_client.settings import ClientSettings
from slam_core.arrays import Image
from slam_core.errors import InputError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid
from slam_core.maps.annotation_file import AnnotationFile
from slam_core.maps.contents.cells import sample_points
from slam_core.maps.store import MapStore
from slam_core.wire.channels import Server
from slam_core.wire.messages import Description, Prior


class MeshSession(Session):
    """Tracks against a mesh. Give `track_near` each frame in colour, and the sensors' rough pose.

    Annotation edits are written to the map's annotations file.
    """

    def __init__(
        self,
        camera: Camera,
        map_folder: str | Path,
        settings: ClientSettings | None = None,
        *,
        prior_sigma_m: float | None = None,
        prior_sigma_deg: float = 9.0,
    ) -> None:
        """By default the prior's position may be off by a sixth of the model's typical viewing distance."""
        if not (prior_sigma_deg > 0 and (prior_sigma_m is None or prior_sigma_m > 0)):
            raise InputError("the prior's sigmas must be positive: give metres and degrees")
        self._store = MapStore(Path(map_folder))
        self._sigmas = (prior_sigma_m, prior_sigma_deg)
        self._file = AnnotationFile(self._store.folder, manifest=self._store.manifest)
        settings = settings or ClientSettings()
        points = sample_points(self._store, settings.cloud_points)
        name = self._store.folder.name
        description = Description(name, "", self._store.manifest.frame, self._file.read(), points)
        super().__init__(camera, None, settings)
        self._running.set_map(Described(description, time.monotonic()))

    def _start(self, setup: Setup) -> Engine:
        self._model = MeshEngine(setup, self._store, *self._sigmas)
        return self._model

    def _destination(self, server: Server | None) -> Destination:
        return FileDestination(self._file)

    def track_near(self, image: Image, time_s: float, rough_pose: Rigid | None) -> Estimate:
        """Track one frame, given the sensors' rough pose in the model's frame if there is one."""
        grey = self._checked(image, time_s)
        self._model.colour = image if image.ndim == 3 else cv2.cvtColor(image, cv2.COLOR_GRAY2BGR)
        estimate = self._track(Input(grey, time_s, Prior(), rough_pose))
        return replace(
            estimate, confidence=self._model.confidence if estimate.state is State.GLOBAL else None
        )
