"""The public Python API. Everything else in these packages may change between releases."""

from loc_server.search.locator import Locator
from slam_client.content.edits import UndeliveredEdit, UndeliveredWarning
from slam_client.sessions.inertial import InertialSession
from slam_client.sessions.mesh import MeshSession
from slam_client.sessions.odometry import OdometrySession
from slam_client.sessions.session import Estimate, Session, State
from slam_client.settings import ClientSettings
from slam_core.earth.geodesy import GpsFix
from slam_core.errors import AnchorSlamError
from slam_core.geometry.camera import Camera
from slam_core.geometry.transforms import Rigid, Similarity
from slam_core.inertial.model import ImuRig
from slam_core.maps.annotations import Annotation
from slam_core.wire.channels import Server
from slam_core.wire.messages import Prior
from slam_io.recordings.sources import open_recording

__all__ = [
    "AnchorSlamError",
    "Annotation",
    "Camera",
    "ClientSettings",
    "Estimate",
    "GpsFix",
    "ImuRig",
    "InertialSession",
    "Locator",
    "MeshSession",
    "OdometrySession",
    "Prior",
    "Rigid",
    "Server",
    "Session",
    "Similarity",
    "State",
    "UndeliveredEdit",
    "UndeliveredWarning",
    "open_recording",
]
