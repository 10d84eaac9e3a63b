"""How many cores there are, and how they are shared."""

import os

import cv2
from threadpoolctl import threadpool_limits


def core_count() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def single_threaded_libraries() -> None:
    """Make OpenCV, BLAS and OpenMP work on the calling thread.

    Our work is parallel across images and sessions. The libraries' own pools only add spinning
    threads to that. OpenMP keeps this setting per thread, so each worker calls it.
    """
    cv2.setNumThreads(1)
    threadpool_limits(1)


def run_only_when_idle(pid: int = 0) -> None:
    """Give a process, or else this thread, the lowest CPU priority. Whatever it starts inherits that.

    Linux ranks by priority within a session, so this is of no use to a process that has its own.
    """
    if hasattr(os, "SCHED_IDLE"):
        os.sched_setscheduler(pid, os.SCHED_IDLE, os.sched_param(0))
    else:
        os.setpriority(os.PRIO_PROCESS, pid, 19)
