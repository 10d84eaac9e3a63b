"""Jobs for real workers, which must be able to import them."""

import os
import signal
import time


def pid(loaded):
    return os.getpid()


def points(loaded):
    return loaded.locator.atlas.store.manifest.points


def points_when(started, gate, loaded):
    started.touch()
    while not gate.exists():
        time.sleep(0.01)
    return points(loaded)


def die(record, loaded):
    with record.open("a") as stream:
        print(os.getpid(), file=stream)
    os.kill(os.getpid(), signal.SIGKILL)


def hang(loaded):
    time.sleep(1000)


def fail(error, loaded):
    raise error
