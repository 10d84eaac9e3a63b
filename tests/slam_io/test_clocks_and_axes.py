"""Logs are put on the frames' clock and into the upright frames' axes."""

import shutil
from dataclasses import replace
from datetime import UTC, datetime

import cv2
import numpy as np
import PIL.Image
import pytest
from scipy.ndimage import gaussian_filter1d
from scipy.spatial.transform import Rotation

from map_builder.placing.clock_offset import retimed
from map_builder.placing.georeferencing import Georeferencing
from map_builder.placing.settings import PlacingSettings
from map_builder.views.features import features_of_views
from slam_core.earth.geodesy import Geodetic, GpsFix
from slam_core.earth.geomagnetism import declination_deg
from slam_core.errors import InputError, MapError
from slam_core.geometry.trajectory import upright_from_sensor
from slam_core.geometry.transforms import Rigid, facing, rotation_log
from slam_core.maps.store import MapStore
from slam_core.wire.messages import Prior
from slam_io.inertial.logs import load_imu
from slam_io.logs.attitude import PHONE_FROM_PORTRAIT, read_attitude
from slam_io.logs.dji import parse_dji
from slam_io.logs.gpmf import parse_gpmf
from slam_io.logs.gps import GpsTrack, LoggedFix
from slam_io.logs.poses import read_trajectory
from slam_io.recordings.posed import poses_for
from slam_io.recordings.sensors import SensorLogs
from slam_io.recordings.sources import open_recording
from slam_lab.scenes.altering import altered, as_phone_video
from tests.slam_io.making import (
    Bag,
    Notes,
    gps9_payload,
    gradient,
    numbered,
    write_sensor_logger,
    write_video,
)
from tests.support import figures, track

START = 1_770_000_000
ANDROID = {"com.android.version": "14"}


def clip(folder, stamp_s=START, tags=None, rotation_deg=0):
    """Two seconds of video."""
    tags = {"creation_time": datetime.fromtimestamp(stamp_s, UTC).isoformat()} | (tags or {})
    path = write_video(
        folder / "a.mp4", numbered(20), tags=tags, prepare=lambda s: s.set_display_rotation(rotation_deg)
    )
    return open_recording(path)


@pytest.mark.parametrize(
    ("stamp_s", "tags", "words"),
    [(START, {}, "creation time"), (START + 2, ANDROID, "Android"), (START - 8 * 3600, {}, "UTC-8")],
)
def test_a_video_finds_its_place_in_a_gps_log(tmp_path, stamp_s, tags, words):
    (tmp_path / "log").write_text(
        "time,lat,lon\n" + "".join(f"{START + n},50,{10 + n / 1000}\n" for n in range(-20, 60))
    )
    first = next(iter(SensorLogs(tmp_path / "log").attach(clip(tmp_path, stamp_s, tags), said := Notes())))
    assert first.gps.longitude_deg == pytest.approx(10) and "20.00 s into" in said.text and words in said.text


@pytest.mark.parametrize(
    ("platform", "standardised", "sign"), [("android", "false", 1), ("ios", "false", -1), ("ios", "true", 1)]
)
def test_a_phones_imu_gets_the_videos_clock_and_androids_signs(tmp_path, platform, standardised, sign):
    times_s = START + np.arange(-100, 300) / 100
    sensors = {"Gyroscope": (0, 0.1, 0), "Accelerometer": (0.5 * sign, 0, 0), "Gravity": (0, 9.8 * sign, 0)}
    folder = write_sensor_logger(
        tmp_path / "log", platform, standardised, **{k: (times_s, v) for k, v in sensors.items()}
    )
    samples, rig = load_imu(
        str(tmp_path / "a.mp4"), clip(tmp_path, START + 2, ANDROID, -90), folder, [], Notes(), 0.25
    )
    assert samples.times_s[0] == pytest.approx(-1.25) and np.allclose(samples.forces, (0.5, 9.8, 0))
    assert np.allclose(rig.imu_from_camera.rotation, PHONE_FROM_PORTRAIT)


@pytest.mark.parametrize(
    ("rotation_deg", "phones_up"), [(-90, (0, 1, 0)), (0, (1, 0, 0)), (180, (-1, 0, 0)), (90, (0, -1, 0))]
)
@pytest.mark.parametrize("platform", ["android", "ios"])
def test_a_phones_attitude_is_that_of_the_upright_frames(tmp_path, rotation_deg, phones_up, platform):
    """However the phone is held, its camera is level and looks 30° east of north."""
    phone_from_camera = np.column_stack([np.cross(phones_up, (0, 0, 1)), np.negative(phones_up), (0, 0, -1)])
    attitude = Rotation.from_matrix(facing(30, 0, 0) @ phone_from_camera.T)
    attitude = Rotation.from_euler("z", -90, degrees=True) * attitude if platform == "ios" else attitude
    folder = write_sensor_logger(
        tmp_path / "log", platform, "false", Orientation=([START, START + 2], attitude.as_quat())
    )
    logs = SensorLogs(compass=folder / "Orientation.csv", declination_deg=0 if platform == "android" else 15)
    first = next(iter(logs.attach(clip(tmp_path, rotation_deg=rotation_deg), Notes())))
    assert np.allclose(first.attitude, facing(30, 0, 0))


def test_an_iphones_gravity_gives_the_same_compass(tmp_path):
    sensors = {"Gravity": ([START], (0, -9.8, 0)), "Magnetometer": ([START], (-20, -40, 0))}
    assert np.allclose(
        read_attitude(write_sensor_logger(tmp_path, "ios", "false", **sensors)).rotations[0], facing(90, 0, 0)
    )


def test_declination_comes_from_the_place_and_the_date(tmp_path):
    assert declination_deg(80, 0, datetime(2025, 1, 1, tzinfo=UTC).timestamp()) == pytest.approx(
        1.28, abs=0.02
    )
    (tmp_path / "log").write_text(f"time,lat,lon,magnetic_heading\n{START},47.6,-122.3,10\n")
    first = next(iter(SensorLogs(tmp_path / "log", tmp_path / "log").attach(clip(tmp_path), Notes())))
    assert first.prior.heading_deg == pytest.approx(25, abs=0.5), "Seattle's is 15° east"


@pytest.fixture(scope="module")
def walk(visit, tmp_path_factory):
    return altered(visit, tmp_path_factory.mktemp("walk"), order=range(40))


@pytest.mark.parametrize(("turns", "of_sensor"), [(3, True), (3, False), (2, True)])
def test_poses_and_mounting_are_turned_if_they_are_the_sensors(walk, tmp_path, turns, of_sensor):
    recording = open_recording(as_phone_video(walk, tmp_path / "a.mp4", turns), walk / "camera.yaml")
    truth, turns = read_trajectory(walk / "groundtruth.txt"), next(iter(recording)).quarter_turns
    upright_from_own = upright_from_sensor(turns * of_sensor)
    opengl = Rigid(np.diag([1.0, -1, -1]))
    truth.of_mounted(Rigid(upright_from_own) @ opengl).write(tmp_path / "poses.txt")
    assert np.allclose(
        poses_for(tmp_path / "poses.txt", recording, Notes(), opengl).rotations, truth.rotations, atol=1e-6
    )

    rates = [
        rotation_log(a.T @ b) for a, b in zip(truth.rotations, truth.rotations[1:], strict=False)
    ] / np.diff(truth.times_s)[:, None]
    times_s = np.arange(truth.times_s[0], truth.times_s[-1], 0.01)
    rows = np.column_stack(
        [
            times_s,
            rates[np.searchsorted(truth.times_s, times_s, "right") - 1],
            np.tile((0, -9.8, 0), (len(times_s), 1)),
        ]
    )
    np.savetxt(tmp_path / "imu.txt", rows)
    (tmp_path / "rig.yaml").write_text(f"body_T_cam0: {Rigid(upright_from_own).matrix.tolist()}")
    rig = load_imu("a.mp4", recording, tmp_path / "imu.txt", [tmp_path / "rig.yaml"], Notes())[1]
    assert np.allclose(rig.imu_from_camera.rotation, np.eye(3))


def test_a_portrait_video_with_arkits_poses_is_tracked_upright(walk, server, tmp_path):
    video, truth = as_phone_video(walk, tmp_path / "a.mp4", 3), read_trajectory(walk / "groundtruth.txt")
    sensor = upright_from_sensor(next(iter(open_recording(video))).quarter_turns)
    truth.of_mounted(Rigid(sensor @ np.diag([1.0, -1, -1]))).write(tmp_path / "arkit.txt")
    odometry = ("--odometry", tmp_path / "arkit.txt", "--odometry-axes", "opengl")
    track(video, tmp_path / "run", "--camera", walk / "camera.yaml", "--server", server, *odometry)
    scores = figures(tmp_path / "run/live.txt", walk)
    assert scores["coverage"] > 0.5 and scores["max_m"] < 0.03 and scores["rmse_deg"] < 1


def test_gps_that_nobody_asked_for_may_fail_and_a_stated_up_is_kept(room_map):
    """The phone was held on its side, and never left the room."""
    reconstruction = MapStore(room_map).reconstruction()
    images = [replace(image, prior=Prior(GpsFix(48, 11))) for image in features_of_views(reconstruction)[0]]
    with pytest.raises(MapError, match="--no-exif-gps"):
        Georeferencing().apply(reconstruction, images, False, "unknown", Notes())
    lenient = Georeferencing(gps_may_fail=True, up=np.array([0.0, 1, 0]))
    frame = lenient.apply(reconstruction, images, False, "unknown", said := Notes()).frame
    assert frame.origin is None and tuple(frame.up) == (0, 1, 0) and "not placed on the Earth" in said.text


def test_photos_that_are_each_turned_their_own_way(walk, tmp_path):
    """Their poses are the sensor's, and EXIF says how each was held."""
    frames, truth = list(open_recording(walk))[::4], read_trajectory(walk / "groundtruth.txt")[::4]
    for number, frame in enumerate(frames):
        (exif := PIL.Image.Exif())[0x0112] = 6 if number < 7 else 1
        PIL.Image.fromarray(frame.grey()).save(tmp_path / f"{frame.time_s:.6f}.jpg", exif=exif, quality=95)
    recording = open_recording(tmp_path, walk / "camera.yaml")
    poses = poses_for(walk / "groundtruth.txt", recording, Notes())
    assert np.allclose(poses.rotations[:7], truth.of_upright_frames(3).rotations[:7])
    assert np.allclose(poses.rotations[7:], truth.rotations[7:])


@pytest.mark.parametrize("stamp_s", [START + 3, START + 3.6, None])
def test_the_cameras_turns_set_the_imus_clock(walk, tmp_path, stamp_s):
    """The video starts 3.6 s into the log, whatever its creation time says."""
    times_s, rng = np.arange(800) / 100, np.random.default_rng(0)
    angles = 0.15 * gaussian_filter1d(rng.normal(size=(800, 3)), 8, axis=0)
    first = next(iter(open_recording(walk)))
    warps = first.camera.matrix @ Rotation.from_rotvec(-angles[360:560:4]).as_matrix()
    pictures = [
        cv2.warpPerspective(first.colour(), warp @ np.linalg.inv(first.camera.matrix), first.size)
        for warp in warps
    ]
    tags = {"creation_time": datetime.fromtimestamp(stamp_s, UTC).isoformat()} if stamp_s else {}
    recording = open_recording(write_video(tmp_path / "a.mp4", pictures, 25, tags=tags))
    rates = np.gradient(angles, times_s, axis=0) @ first.phone_from_camera.T + 0.02
    sensors = {"Gyroscope": rates, "Accelerometer": (0, 0, 0), "Gravity": (0, 9.8, 0)}
    log = write_sensor_logger(
        tmp_path / "log",
        "android",
        "false",
        **{name: (START + times_s, rows) for name, rows in sensors.items()},
    )
    samples = load_imu("a.mp4", recording, log, [], said := Notes())[0]
    assert samples.times_s[0] == pytest.approx(-3.6, abs=0.011) and "camera's turns" in said.text


def test_an_older_android_is_known_by_its_handler_and_tags_the_place(tmp_path):
    tags = {"creation_time": datetime.fromtimestamp(START + 2, UTC).isoformat(), "location": "+47.6-122.3/"}
    path = write_video(
        tmp_path / "a.mp4",
        numbered(20),
        tags=tags,
        prepare=lambda s: s.metadata.update(handler_name="VideoHandle"),
    )
    (tmp_path / "log").write_text(f"time,magnetic_heading\n{START},10\n")
    recording = SensorLogs(compass=tmp_path / "log").attach(open_recording(path), Notes())
    assert recording.start.utc_s == START and next(iter(recording)).prior.heading_deg == pytest.approx(
        25, abs=0.5
    )


def test_rows_without_times_go_to_the_frames_in_order(tmp_path):
    (tmp_path / "poses").write_text("".join(f"1 0 0 {n} 0 1 0 0 0 0 1 0\n" for n in range(20)))
    assert poses_for(tmp_path / "poses", clip(tmp_path), Notes()).at(1.5).translation[0] == pytest.approx(15)
    (tmp_path / "poses").write_text("1 0 0 0 0 1 0 0 0 0 1 0\n" * 19)
    with pytest.raises(InputError, match="19 rows for 20 frames"):
        poses_for(tmp_path / "poses", clip(tmp_path), Notes())


def test_a_gyroscope_and_an_accelerometer_on_two_topics(tmp_path):
    bag = Bag().image("/image", gradient(), "bgr8", time_s=1.1)
    for n in range(100):
        bag.imu("/camera/gyro/sample", 1 + n / 200, (0.1, 0, 0), (0, 0, 0))
        bag.imu("/camera/accel/sample", 0.999 + n / 63, (0, 0, 0), (0, 9.8, n / 63))
    (tmp_path / "rig.yaml").write_text(f"T_imu_cam: {np.eye(4).tolist()}")
    path = bag.write(tmp_path / "a.bag")
    samples = load_imu(str(path), open_recording(path), None, [tmp_path / "rig.yaml"], Notes())[0]
    assert len(samples) == 100 and np.allclose(samples.rates, (0.1, 0, 0))
    assert np.allclose(samples.forces[:, 2], samples.times_s - 0.999)


def test_gopros_newer_gps_stream():
    rows, heights, zero_utc_s = parse_gpmf([(2.0, 1.0, gps9_payload())])
    assert rows.tolist() == [[2, -33.85, 151.2, 42.5, 4.5]] and heights == "sea level"
    assert zero_utc_s == datetime(2024, 1, 1, 0, 59, 58, tzinfo=UTC).timestamp()


@pytest.mark.parametrize(
    "text",
    [
        "[latitude: 47.5] [longitude: -8.25] [rel_alt: 1.300 abs_alt: 30.000]",
        "[latitude : 47.5] [longtitude : -8.25] [altitude: 30.0]",
        "HOME(-8.1,47.1) 2017.08.05 14:11:51\nGPS(-8.25,47.5,16) BAROMETER:30.0",
        "F/2.8, SS 100, GPS (-8.25, 47.5, 26), D 4.1m, H 30.00m, H.S 4.8m/s",
        "GPS(47.5,-8.25,0.0M) BAROMETER:30.0M",
    ],
)
def test_djis_subtitles(text):
    assert parse_dji([(1.0, text)])[0, :4].tolist() == [1, 47.5, -8.25, 30]


def test_subtitles_beside_a_video_need_no_flag(tmp_path):
    cues = (
        f"{n + 1}\n00:00:0{n},000 --> 00:00:0{n + 1},000\n[latitude: 47.{n}] [longitude: 8.0]\n\n"
        for n in range(3)
    )
    (tmp_path / "a.SRT").write_text("".join(cues))
    assert list(clip(tmp_path))[15].gps.latitude_deg == pytest.approx(47.15)


def test_a_real_gopro_clip(data, tmp_path):
    recording = open_recording(shutil.copy(data / "formats/gopro/max-heromode.mp4", tmp_path))
    fix = next(iter(recording)).gps
    assert (fix.latitude_deg, fix.longitude_deg) == pytest.approx((33.1268, -117.3273), abs=1e-4)
    assert recording.heights == "ellipsoid" and -30 < fix.height_m < -15, "the geoid there is at -35 m"
    assert datetime.fromtimestamp(recording.start.utc_s, UTC).strftime("%F %T") == "2019-11-18 23:45:15"


def corner(times_s):
    """East along a street, and north after 40 s, at walking pace."""
    return 1.4 * np.column_stack([np.minimum(times_s, 40), np.maximum(times_s - 40, 0), 0 * times_s])


def street(times_s):
    return np.outer(times_s, (1.4, 0, 0))


@pytest.mark.parametrize(
    ("path", "error_s", "words"),
    [(corner, 0, "confirms"), (corner, 18, "earlier"), (corner, -200, "later"), (street, 0, "too few turns")],
)
@pytest.mark.parametrize("metric", [False, True])
def test_the_motion_checks_the_gps_clock(path, error_s, words, metric):
    origin, log_s, views_s = Geodetic(48, 11, 0), np.arange(-300.0, 300), np.linspace(0, 70, 60)
    for seed in range(5):
        drift = np.convolve(
            np.random.default_rng(seed).normal(size=(629, 2)) @ (1, 1j), np.ones(30) / 4, "valid"
        )
        places = origin.from_enu(path(log_s) + np.column_stack([drift.real, drift.imag, 0 * log_s]))
        track = GpsTrack(log_s, np.column_stack([places, np.full(600, 5.0)]), "unknown")
        fixes = [LoggedFix(**vars(track.at(t)), track=track, log_time_s=t) for t in views_s + error_s]
        centres = path(views_s) @ facing(50, 90, 0) * (1 if metric else 0.1)
        up = np.array([0, 0, 1]) @ facing(50, 90, 0)
        fixes = retimed(centres, fixes, up, metric, PlacingSettings(), said := Notes())
        misses_m = np.linalg.norm([origin.locate(fix) for fix in fixes] - path(views_s), axis=1)
        assert words in said.text and np.median(misses_m) < 5, seed
