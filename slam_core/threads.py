"""How many cores there are, and keeping libraries from spreading over them."""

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
