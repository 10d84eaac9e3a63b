"""Installing the learned features' weights, and the network that uses them."""

import io
import os
import pickle
import zipfile

import cv2
import numpy as np
import pytest

from slam_core.errors import InputError
from slam_core.features.extractor import ExtractionSettings
from slam_core.features.matching import mutual_nearest
from slam_core.features.xfeat.extractor import XFEAT
from slam_core.features.xfeat.weights import read_checkpoint, read_weights, weights_path
from slam_io.recordings.recording import to_grey
from slam_lab.scenes.filming import room_visit
from tests.support import CAMERA, needs_model, refusal


def checkpoint(content):
    with zipfile.ZipFile(stream := io.BytesIO(), "w") as archive:
        archive.writestr("archive/data.pkl", pickle.dumps(content))
    return stream.getvalue()


def test_another_file_is_refused_by_its_checksum_and_nothing_is_installed(tmp_path, monkeypatch):
    monkeypatch.setenv("ANCHORSLAM_MODELS", str(tmp_path / "models"))
    (tmp_path / "xfeat.pt").write_bytes(checkpoint({}))
    assert "SHA-256" in refusal("models", "install", "--from", tmp_path / "xfeat.pt")
    assert "is not a file" in refusal("models", "install", "--from", tmp_path / "missing.pt")
    assert not any((tmp_path / "models").iterdir())


def test_a_checkpoint_cannot_run_code(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    with pytest.raises(InputError, match="not a tensor"):
        read_checkpoint(checkpoint(MakesAFolder()))
    assert not (tmp_path / "ran").exists()


@needs_model
def test_a_damaged_model_names_the_remedy(tmp_path):
    (tmp_path / "cut.npz").write_bytes(weights_path().read_bytes()[:100_000])
    with pytest.raises(InputError, match="models install"):
        read_weights(tmp_path / "cut.npz")


@needs_model
def test_keypoints_follow_a_shift_below_a_pixel(film):
    grey, shift = to_grey(film.image(room_visit().pose(0))), np.array([3.4, -2.3])
    moved = cv2.warpAffine(grey, np.column_stack([np.eye(2), shift]), grey.shape[::-1])
    first, second = (
        XFEAT.extract(each, CAMERA, ExtractionSettings(max_features=500)) for each in (grey, moved)
    )
    cosines = XFEAT.dequantize(first.descriptors) @ XFEAT.dequantize(second.descriptors).T
    here, there = mutual_nearest(cosines, XFEAT.thresholds.unguided).T
    assert len(here) > 300
    assert np.median(np.linalg.norm(second.pixels[there] - first.pixels[here] - shift, axis=1)) < 0.25
