"""Reading `.npy` arrays so that they keep no file open.

`numpy.load(mmap_mode=...)` holds a file descriptor for each array, so a few hundred loaded cells would
exhaust the usual limit of 1,024. The `mmap` system call itself needs none once it has returned.
"""

import ctypes
import math
import mmap
import os
import weakref
from typing import BinaryIO

import numpy as np

from slam_core.arrays import Floats

_MIN_MAPPED_BYTES = 2**17  # Smaller arrays are copied, as Linux allows a process about 65,000 mappings.

_LIBC = ctypes.CDLL(None, use_errno=True)
_LIBC.mmap.restype = ctypes.c_ssize_t
_LIBC.mmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t, *[ctypes.c_int] * 3, ctypes.c_int64]
_LIBC.munmap.argtypes = [ctypes.c_void_p, ctypes.c_size_t]


def read_array(stream: BinaryIO) -> Floats:
    """A read-only array. Raises `ValueError` if the file is no array, is cut short or holds a pickle."""
    is_first_version = np.lib.format.read_magic(stream) == (1, 0)
    header = np.lib.format.read_array_header_1_0 if is_first_version else np.lib.format.read_array_header_2_0
    shape, is_column_major, dtype = header(stream)
    size = os.fstat(stream.fileno()).st_size
    data = stream.read() if size < _MIN_MAPPED_BYTES else _mapped(stream.fileno(), size)[stream.tell() :]
    return np.frombuffer(data, dtype, math.prod(shape)).reshape(shape, order="F" if is_column_major else "C")


def _mapped(descriptor: int, size: int) -> memoryview:
    """The file's bytes, which are unmapped when the last array over them is gone."""
    if (address := _LIBC.mmap(None, size, mmap.PROT_READ, mmap.MAP_SHARED, descriptor, 0)) == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    pages = (ctypes.c_ubyte * size).from_address(address)
    weakref.finalize(pages, _LIBC.munmap, address, size).atexit = False  # Threads may still read at exit.
    return memoryview(pages).toreadonly()
