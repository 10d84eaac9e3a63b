"""A gRPC server on loopback whose faults a test can switch on, and sessions to run against it.

It places every keyframe at `WORLD_FROM_CAMERA`, in front of a wall, and keeps annotations in memory.
"""

import contextlib
import itertools
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import cv2
import grpc
import numpy as np

from anchorslam import Camera, ClientSettings, ImuRig, InertialSession, OdometrySession, Rigid, Session
from slam_core.geometry.rays import lift
from slam_core.geometry.transforms import Similarity
from slam_core.maps.manifest import WorldFrame
from slam_core.wire import decode, encode
from slam_core.wire.generated import localization_pb2 as pb
from slam_core.wire.messages import Anchors, Description, Fix, KeyframeAnswer

CAMERA = Camera.centred(320, 240, 260.0)
IMAGE = cv2.resize(np.random.default_rng(0).integers(0, 255, (40, 54), np.uint8), (320, 240))
WORLD_FROM_CAMERA = Rigid(translation=np.array([10.0, 20.0, 30.0]))
WALL_DEPTH = 2.0


class FakeServer:
    def __init__(self):
        self.annotations = {}
        self.edit_calls = 0
        self.localizes = True
        self.true_focal_px = None
        self.before_edit = self.after_edit = self.before_answer = lambda context: None
        self.spoil = lambda answer: answer.SerializeToString()
        self.spoil_description = lambda description: description.SerializeToString()
        self.released = threading.Event()
        """What a hook that stalls waits for."""
        self.address = "127.0.0.1:0"

    def start(self):
        unary, request = grpc.unary_unary_rpc_method_handler, pb.KeyframeRequest.FromString
        methods = {
            "Track": grpc.stream_stream_rpc_method_handler(self._track, request),
            "Describe": unary(self._describe),
            "Annotate": unary(self._annotate, pb.AnnotateRequest.FromString),
            "RemoveAnnotation": unary(self._remove, pb.RemoveAnnotationRequest.FromString),
        }
        service = pb.DESCRIPTOR.services_by_name["Localization"].full_name
        self._server = grpc.server(
            ThreadPoolExecutor(16), [grpc.method_handlers_generic_handler(service, methods)]
        )
        self.address = f"127.0.0.1:{self._server.add_insecure_port(self.address)}"
        self._server.start()

    def stop(self):
        self._server.stop(0).wait()

    def stall(self, context):
        self.released.wait()

    def texts(self):
        return sorted(annotation.text for annotation in self.annotations.values())

    def _track(self, requests, context):
        context.send_initial_metadata((("session", "open"),))
        for request in map(decode.keyframe_request, requests):
            self.before_answer(context)
            yield self.spoil(encode.keyframe_answer(self._answer(request), None))

    def _answer(self, request):
        known = {name: getattr(request, name) for name in ("request_id", "keyframe_id", "local_map_id")}
        known["revision"] = str(self.edit_calls)
        focal_factor = self.true_focal_px and self.true_focal_px / request.image.camera.focal_px
        if not self.localizes or abs((focal_factor or 1) - 1) > 0.01:
            return KeyframeAnswer(**known, reason="not here", focal_factor=focal_factor)
        rays = np.array(list(itertools.product(np.linspace(-0.4, 0.4, 8), repeat=2)))
        points = WORLD_FROM_CAMERA.apply(WALL_DEPTH * lift(rays))
        anchors = Anchors(np.full(len(rays), request.keyframe_id), rays, np.full(len(rays), 0.003), points)
        metric = Similarity.between(WORLD_FROM_CAMERA, request.poses[request.keyframe_id], 1.0)
        fix = Fix(WORLD_FROM_CAMERA, len(rays), 0.01, 0.1)
        return KeyframeAnswer(
            **known, fix=fix, anchors=anchors, world_from_local=metric if request.metric else None
        )

    def _describe(self, request, context):
        revision, frame = str(self.edit_calls), WorldFrame(metric=True, up=(0, 0, 1))
        description = Description("fake", revision, frame, list(self.annotations.values()), np.zeros((1, 3)))
        return self.spoil_description(encode.description(description))

    def _annotate(self, request, context):
        with self._editing(context):
            annotation = decode.annotation(request.annotation)
            if request.replace and annotation.id not in self.annotations:
                context.abort(grpc.StatusCode.INVALID_ARGUMENT, "there is no such annotation")
            self.annotations[annotation.id] = annotation
        return b""

    def _remove(self, request, context):
        with self._editing(context):
            self.annotations.pop(request.id, None)
        return b""

    @contextlib.contextmanager
    def _editing(self, context):
        try:
            self.before_edit(context)
            yield
        finally:
            self.edit_calls += 1
        self.after_edit(context)


@contextlib.contextmanager
def fake_server():
    server = FakeServer()
    server.start()
    try:
        yield server
    finally:
        server.released.set()
        server.stop()


class Still:
    """A session of some kind, whose camera stands still."""

    def __init__(self, kind, address, pace="realtime", calibrated=True, **settings):
        settings = ClientSettings(pace=pace, **{"close_timeout_s": 60} | settings)
        self.frames = 0
        if kind == "camera":
            self.session = Session(CAMERA, address, settings, calibrated=calibrated)
        elif kind == "odometry":
            self.session = OdometrySession(CAMERA, address, settings)
        else:
            self.session = InertialSession(CAMERA, ImuRig(Rigid()), address, settings)

    def step(self, image=IMAGE):
        self.frames += 1
        time_s = self.frames / 30
        if isinstance(self.session, OdometrySession):
            return self.session.track_with(image, time_s, Rigid())
        if isinstance(self.session, InertialSession):
            times_s = time_s + np.linspace(-0.01, 0.02, 6)
            self.session.add_imu(times_s, np.zeros((6, 3)), np.tile([0, -9.81, 0], (6, 1)))
        return self.session.track(image, time_s)

    def until(self, condition, image=IMAGE):
        """The first estimate that meets a condition. The limit only keeps a failure from hanging."""
        deadline_s = time.monotonic() + 120
        while not condition(estimate := self.step(image)):
            assert time.monotonic() < deadline_s, self.session.warnings
            time.sleep(0.01)
        return estimate

    def until_global(self):
        return self.until(lambda estimate: estimate.state == "global")
