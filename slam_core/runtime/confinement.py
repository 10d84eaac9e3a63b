"""Cutting a process off from files and from the network, for good, before it parses what strangers sent.

Landlock (Linux 5.13) limits what can be opened. A seccomp filter refuses sockets of every kind, and the calls
that reach a file or a process without opening it. Neither needs privileges.
"""

import ctypes
import errno
import os
import platform
import struct
import sys
from collections.abc import Iterable
from pathlib import Path

# From <linux/landlock.h>. Each version of its interface knows more kinds of access, in the lowest bits.
_CREATE_RULESET, _ADD_RULE, _RESTRICT_SELF = 444, 445, 446
_QUERY_VERSION = 1
_RULE_PATH_BENEATH = 1
_READ_FILE_AND_FOLDER = 0b1100
_ACCESS_BITS = {1: 13, 2: 14, 3: 15, 4: 15}
_MOST_ACCESS_BITS = 16

# From <linux/prctl.h>, <linux/seccomp.h> and <linux/filter.h>.
_SET_SECCOMP, _SET_NO_NEW_PRIVS, _MODE_FILTER = 22, 38, 2
_LOAD, _IF_EQUAL, _IF_AT_LEAST, _RETURN = 0x20, 0x15, 0x35, 0x06
_NUMBER_OFFSET, _ARCHITECTURE_OFFSET = 0, 4
_ALLOW, _REFUSE = 0x7FFF0000, 0x00050000 | errno.EPERM
_ARCHITECTURES = {"x86_64": 0xC000003E, "aarch64": 0xC00000B7}
_REFUSED_CALLS = {  # Their numbers on these architectures, in that order.
    "socket": (41, 198),
    "socketpair": (53, 199),
    "kill": (62, 129),
    "tkill": (200, 130),
    "tgkill": (234, 131),
    "rt_sigqueueinfo": (129, 138),
    "rt_tgsigqueueinfo": (297, 240),
    "pidfd_send_signal": (424, 424),
    "io_uring_setup": (425, 425),
    "truncate": (76, 45),
    "chmod": (90, None),
    "fchmod": (91, 52),
    "fchmodat": (268, 53),
    "chown": (92, None),
    "fchown": (93, 55),
    "lchown": (94, None),
    "fchownat": (260, 54),
    "setxattr": (188, 5),
    "lsetxattr": (189, 6),
    "fsetxattr": (190, 7),
}
_FIRST_UNKNOWN_CALL = 452  # fchmodat2. It and all later calls are refused as missing, and so are x32's.
_MISSING = 0x00050000 | errno.ENOSYS


def confinement_gap() -> str | None:
    """Why `confine` can do nothing on this system, or None if it works."""
    if sys.platform != "linux" or platform.machine() not in _ARCHITECTURES:
        return "this system is not Linux on x86-64 or ARM64"
    if _landlock_version() < 1:
        return "this kernel or container does not offer Landlock"
    return None


def confine(readable: Iterable[Path]) -> None:
    """Let this process, and all that it starts, only read these folders and use the descriptors that it has.

    It must have a single thread, as others would stay free. With a `confinement_gap`, nothing is done.
    """
    if confinement_gap():
        return
    if len(list(Path("/proc/self/task").iterdir())) > 1:
        raise RuntimeError("a process with several threads cannot be confined")
    _call("prctl", _SET_NO_NEW_PRIVS, 1, 0, 0, 0)
    _restrict_files(readable)
    _restrict_calls()


def _landlock_version() -> int:
    try:
        return _call("syscall", _CREATE_RULESET, None, 0, _QUERY_VERSION)
    except OSError:
        return 0


def _restrict_files(readable: Iterable[Path]) -> None:
    handled = struct.pack("Q", 2 ** _ACCESS_BITS.get(_landlock_version(), _MOST_ACCESS_BITS) - 1)
    ruleset = _call("syscall", _CREATE_RULESET, handled, len(handled), 0)
    for folder in readable:
        descriptor = os.open(folder, os.O_RDONLY | os.O_DIRECTORY)
        rule = struct.pack("=Qi", _READ_FILE_AND_FOLDER, descriptor)
        _call("syscall", _ADD_RULE, ruleset, _RULE_PATH_BENEATH, rule, 0)
        os.close(descriptor)
    _call("syscall", _RESTRICT_SELF, ruleset, 0)
    os.close(ruleset)


def _restrict_calls() -> None:
    """Install a classic BPF program. A row is a code, the rows skipped if true and if false, and a value."""
    column = list(_ARCHITECTURES).index(platform.machine())
    rows = [
        (_LOAD, 0, 0, _ARCHITECTURE_OFFSET),
        (_IF_EQUAL, 1, 0, _ARCHITECTURES[platform.machine()]),
        (_RETURN, 0, 0, _REFUSE),
        (_LOAD, 0, 0, _NUMBER_OFFSET),
        (_IF_AT_LEAST, 0, 1, _FIRST_UNKNOWN_CALL),
        (_RETURN, 0, 0, _MISSING),
    ]
    for number in filter(None, (numbers[column] for numbers in _REFUSED_CALLS.values())):
        rows += [(_IF_EQUAL, 0, 1, number), (_RETURN, 0, 0, _REFUSE)]
    rows.append((_RETURN, 0, 0, _ALLOW))
    program = ctypes.create_string_buffer(b"".join(struct.pack("HBBI", *row) for row in rows))
    _call("prctl", _SET_SECCOMP, _MODE_FILTER, struct.pack("HP", len(rows), ctypes.addressof(program)), 0, 0)


def _call(function: str, *arguments: int | bytes | None) -> int:
    """Call the C library. Integers go as whole words, since these functions take any number of arguments."""
    words = (ctypes.c_long(value) if isinstance(value, int) else value for value in arguments)
    result: int = getattr(ctypes.CDLL(None, use_errno=True), function)(*words)
    if result < 0:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return result
