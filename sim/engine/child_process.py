"""Ties a child process, and all that it starts, to the life of its parent, on POSIX and on Windows.

The parent holds the other end of the child's standard input, which the system closes however the parent dies.
"""

import os
import signal
import subprocess
import sys
import threading
from collections.abc import Mapping, Sequence
from contextlib import suppress

_EXIT_ABORTED = 3


def start_child(
    command: Sequence[str], environment: Mapping[str, str] | None = None
) -> subprocess.Popen[str]:
    """Start a command that calls `exit_with_parent`, with its standard output on a pipe.

    It gets its own process group, so that Ctrl-C reaches only the parent, which then ends it in order.
    """
    return subprocess.Popen(
        command,
        env=environment,
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        errors="replace",
        start_new_session=True,
        creationflags=getattr(subprocess, "CREATE_NEW_PROCESS_GROUP", 0),
    )


def kill_child(child: subprocess.Popen[str]) -> None:
    """Kill a child and its descendants, and wait for the child."""
    assert child.stdin
    child.stdin.close()
    _kill_process_group(child.pid)
    child.kill()
    child.wait()


def exit_with_parent() -> None:
    """In the child: exit, with all descendants, as soon as the parent's process ends."""
    if sys.platform == "win32":
        # Ctrl-Break reaches every process group of the console.
        signal.signal(signal.SIGBREAK, signal.SIG_IGN)
        _kill_descendants_on_exit()

    def watch_parent() -> None:
        _wait_for_closed_stdin()
        _kill_process_group(os.getpid())
        os._exit(_EXIT_ABORTED)

    threading.Thread(target=watch_parent, name="parent", daemon=True).start()


def _kill_process_group(leader_pid: int) -> None:
    if sys.platform != "win32":
        with suppress(ProcessLookupError, PermissionError):
            os.killpg(leader_pid, signal.SIGKILL)


if sys.platform == "win32":
    import ctypes
    import msvcrt
    import time
    from ctypes import wintypes

    _POLL_INTERVAL_S = 0.1
    _JOB_OBJECT_EXTENDED_LIMIT_INFORMATION = 9
    _JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE = 0x2000

    _kernel32 = ctypes.WinDLL("kernel32")
    _kernel32.CreateJobObjectW.restype = wintypes.HANDLE
    _kernel32.GetCurrentProcess.restype = wintypes.HANDLE

    class _BasicLimits(ctypes.Structure):
        """Win32's JOBOBJECT_BASIC_LIMIT_INFORMATION."""

        _fields_ = (
            ("UserTimeLimits", ctypes.c_int64 * 2),
            ("LimitFlags", wintypes.DWORD),
            ("WorkingSetSizes", ctypes.c_size_t * 2),
            ("ActiveProcessLimit", wintypes.DWORD),
            ("Affinity", ctypes.c_size_t),
            ("PriorityClass", wintypes.DWORD),
            ("SchedulingClass", wintypes.DWORD),
        )

    class _ExtendedLimits(ctypes.Structure):
        """Win32's JOBOBJECT_EXTENDED_LIMIT_INFORMATION."""

        _fields_ = (
            ("BasicLimitInformation", _BasicLimits),
            ("IoInfo", ctypes.c_uint64 * 6),
            ("MemorySizes", ctypes.c_size_t * 4),
        )

    def _kill_descendants_on_exit() -> None:
        """Join a job object whose only handle closes with this process. Windows then kills the job's other members."""
        job = wintypes.HANDLE(_kernel32.CreateJobObjectW(None, None))
        limits = _ExtendedLimits(_BasicLimits(LimitFlags=_JOB_OBJECT_LIMIT_KILL_ON_JOB_CLOSE))
        _kernel32.SetInformationJobObject(
            job, _JOB_OBJECT_EXTENDED_LIMIT_INFORMATION, ctypes.byref(limits), ctypes.sizeof(limits)
        )
        # A sandbox may refuse this. The child itself still exits with its parent.
        _kernel32.AssignProcessToJobObject(job, wintypes.HANDLE(_kernel32.GetCurrentProcess()))

    def _wait_for_closed_stdin() -> None:
        # A blocking read would hold up every other use of the handle, and loading SciPy's DLLs is one.
        pipe = wintypes.HANDLE(msvcrt.get_osfhandle(0))
        while _kernel32.PeekNamedPipe(pipe, None, 0, None, None, None):
            time.sleep(_POLL_INTERVAL_S)

else:

    def _wait_for_closed_stdin() -> None:
        os.read(0, 1)
