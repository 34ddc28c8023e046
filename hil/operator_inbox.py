"""Carries an operator's requests to a running plant, as files in a temporary folder that only its user can open.

There is no socket, so no Modbus client or web page can reach it. The operating system keeps other users out: by the
folder's mode on POSIX, and on Windows because each user has a private temporary folder. The run folder, which may be
on a share that keeps no permissions, only names the inbox.
"""

import json
import os
import secrets
import shutil
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any, Self

from sim.engine.stop_token import RunAborted
from sim.errors import InputError
from sim.results import manifest
from sim.results.lock import OPERATOR_INBOX, is_being_written

_PREFIX = "gridbed-operator-"
_RENAME_RETRIES = 50
_POLL_INTERVAL_S = 0.02
_TOUCH_INTERVAL_S = 3600.0
_ACCEPT_TIMEOUT_S = 30.0
_COLLECT_TIMEOUT_S = 2.0

ActionHandler = Callable[[str, str], str]
"""Takes an action and its argument, and returns what was done. It may raise `InputError` or `RunAborted`."""


class OperatorInbox:
    """Answers the requests to a run, one at a time, in a thread of its own. The caller holds the folder's lock."""

    def __init__(self, run_folder: Path, handler: ActionHandler) -> None:
        self._pointer = run_folder / OPERATOR_INBOX
        self._handler = handler
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._answer_requests, name="operator", daemon=True)

    def __enter__(self) -> Self:
        self._inbox = Path(tempfile.mkdtemp(prefix=_PREFIX)).absolute()
        try:
            manifest.record(self._pointer)
            self._pointer.write_text(json.dumps(str(self._inbox)), encoding="utf-8")
        except OSError:
            self._inbox.rmdir()
            raise
        self._thread.start()
        return self

    def __exit__(self, *_: object) -> None:
        with suppress(OSError):
            self._pointer.unlink()
        self._closing.set()
        self._thread.join()
        deadline = time.monotonic() + _COLLECT_TIMEOUT_S
        while any(self._inbox.glob("*.reply")) and time.monotonic() < deadline:
            time.sleep(_POLL_INTERVAL_S)
        shutil.rmtree(self._inbox, ignore_errors=True)

    def _answer_requests(self) -> None:
        touched_at = time.monotonic()
        while not self._closing.wait(_POLL_INTERVAL_S):
            # A sender may withdraw its request, and on Windows a virus scanner may hold it for a moment.
            with suppress(OSError):
                names = sorted(name for name in os.listdir(self._inbox) if name.endswith(".request"))
                if names and _is_private(self._inbox):
                    self._answer(self._inbox / names[0])
                # Systems remove temporary folders that have been idle for days.
                if time.monotonic() - touched_at > _TOUCH_INTERVAL_S:
                    touched_at = time.monotonic()
                    os.utime(self._inbox)

    def _answer(self, request: Path) -> None:
        content = request.read_bytes()
        # Whoever removes the file decides: here that it is carried out, and in the sender that it is withdrawn.
        request.unlink()
        reply: dict[str, object]
        try:
            action, argument = json.loads(content)
            reply = {"done": self._handler(str(action), str(argument))}
        except InputError as error:
            reply = {"refused": error.problems}
        except (RunAborted, ValueError, TypeError) as error:
            reply = {"failed": str(error)}
        _write_message(request.with_suffix(".reply"), reply)


def send_request(run_folder: Path, action: str, argument: str = "") -> str:
    """Have the paced run in a folder carry out an action, and return what was done, once that is in the journal.

    Raises `InputError` if the action is refused, and `RunAborted` if it fails or the run ends first.
    """
    request = _find_inbox(run_folder) / f"{time.time_ns()}-{secrets.token_hex(4)}.request"
    try:
        _write_message(request, [action, argument])
    except PermissionError:
        raise InputError(f"{run_folder} is run by another user, and only that user may operate it") from None
    except FileNotFoundError:
        raise InputError(f"{run_folder} can only be operated on the machine that runs it") from None
    try:
        reply = _wait_for_reply(request, run_folder)
    finally:
        with suppress(OSError):
            request.unlink()
    if "refused" in reply:
        raise InputError(*reply["refused"])
    if "failed" in reply:
        raise RunAborted(reply["failed"])
    return str(reply["done"])


def remove_stale_inbox(run_folder: Path) -> None:
    """Remove the empty inbox that a run left behind when its process died."""
    inbox = _read_pointer(run_folder)
    if inbox and not is_being_written(run_folder):
        with suppress(OSError):
            inbox.rmdir()


def _find_inbox(run_folder: Path) -> Path:
    if not is_being_written(run_folder):
        raise InputError(
            f"{run_folder} holds no run in progress: it has ended, or --out names another folder. "
            "After a crash, repeat its `gridbed hil` command with --resume"
        )
    inbox = _read_pointer(run_folder)
    if inbox is None:
        raise InputError(
            f"{run_folder} cannot be operated. Only a paced run can, from its `listening on` to its last step"
        )
    return inbox


def _read_pointer(run_folder: Path) -> Path | None:
    try:
        inbox = Path(json.loads((run_folder / OPERATOR_INBOX).read_text(encoding="utf-8")))
    except (OSError, ValueError, TypeError):
        return None
    return inbox if inbox.name.startswith(_PREFIX) else None


def _is_private(inbox: Path) -> bool:
    """Return whether the inbox is still ours, and not one that another user made after it was removed."""
    return not hasattr(os, "geteuid") or inbox.lstat().st_uid == os.geteuid()


def _write_message(path: Path, message: object) -> None:
    """Write a message under another name first, so that it is never read in part."""
    temporary = path.with_name(f"{path.name}.part")
    temporary.write_text(json.dumps(message), encoding="utf-8")
    # On Windows, a virus scanner may hold a new file for a moment.
    for _ in range(_RENAME_RETRIES):
        with suppress(PermissionError):
            temporary.replace(path)
            return
        time.sleep(_POLL_INTERVAL_S)
    temporary.replace(path)


def _wait_for_reply(request: Path, run_folder: Path) -> dict[str, Any]:
    reply = request.with_suffix(".reply")
    deadline = time.monotonic() + _ACCEPT_TIMEOUT_S
    while True:
        is_running = is_being_written(run_folder)
        with suppress(OSError):
            message: dict[str, Any] = json.loads(reply.read_bytes())
            reply.unlink()
            return message
        if not is_running:
            raise RunAborted(f"the run in {run_folder} ended before it answered")
        if time.monotonic() > deadline:
            with suppress(OSError):
                request.unlink()
                raise RunAborted(f"the run in {run_folder} does not answer, so nothing was done")
        time.sleep(_POLL_INTERVAL_S)
