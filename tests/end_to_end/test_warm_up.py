"""A session compiles all of its Numba code before its first frame, since later that would stall it."""

import subprocess
import sys

import numpy as np
import pytest

from slam_lab.scenes.flight import Flight
from tests.support import ROOT

SCRIPT = """
import sys

import numpy as np
from numba.core.registry import CPUDispatcher

from anchorslam import ClientSettings, InertialSession, Session, State, open_recording
from slam_lab.scenes.flight import RIG, Flight
from tests.support import CAMERA

def compiled():
    modules = [module for name, module in sys.modules.items() if name.startswith("slam_")]
    loops = [loop for module in modules for loop in vars(module).values() if isinstance(loop, CPUDispatcher)]
    return {(loop.__name__, signature) for loop in loops for signature in loop.signatures}

settings = ClientSettings(pace="lockstep")
if sys.argv[1] == "inertial":
    session = InertialSession(CAMERA, RIG, None, settings)
    samples = Flight().log(3, np.random.default_rng(0), np.zeros(6))
    session.add_imu(samples.times_s, samples.rates, samples.forces)
else:
    session = Session(CAMERA, None, settings)
with session:
    before = compiled()
    states = [session.track(frame.grey(), frame.time_s).state for frame in open_recording(sys.argv[2])]
    assert set(states[-10:]) == {State.LOCAL}
    print(sorted(name for name, _ in compiled() - before))
"""


@pytest.mark.parametrize("kind", ["camera", "inertial"])
def test_no_frame_waits_for_the_compiler(once, film, kind):
    flight = once("flight", lambda folder: film.record(folder, Flight().cameras(np.arange(0.05, 2.9, 0.05))))
    late = subprocess.check_output([sys.executable, "-c", SCRIPT, kind, flight], cwd=ROOT, text=True)
    assert late.strip() == "[]"
