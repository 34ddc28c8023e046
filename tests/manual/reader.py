"""Follows a page from top to bottom as its reader would, in the working folder, and only ever on loopback."""

import os
import re
import shlex
import signal
import socket
import subprocess
import sys
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path

import pytest
from loguru import logger

from tests.lab import TIMEOUT_S, pty_pair
from tests.manual.own_files import OWN_FILES

DEFAULT_PORT = "5020"
PROGRAMS = {
    "gridbed": [sys.executable, "-P", "-m", "gridbed"],
    "python": [sys.executable],
    "mbpoll": ["mbpoll"],
}
_ADDRESS = re.compile(r"\b\d{1,3}(\.\d{1,3}){3}\b")
_PORT = re.compile(r"(?<=127\.0\.0\.1:)\d+|\b502[0-9]\b")
_SERIAL = re.compile(r"/dev/ttyUSB([01])")
_DATA_FILE = re.compile(r"(?<![\w./-])[\w-]+\.(?:csv|epw|mat)\b")
_NUMBER = re.compile(r"[-+]?\d[\d,]*(?:\.\d+)?(?:e-?\d+)?")
_SERVING_FLAGS = {"--lockstep", "--speed", "--wait", "--host", "--rtu"}


def _free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return str(probe.getsockname()[1])


def shows(printed, quoted):
    """Return whether a printed line has the words of a quoted one, and its numbers to within 1 %."""

    def words(line):
        return _NUMBER.sub("#", line).split()

    def numbers(line):
        return [float(number.replace(",", "")) for number in _NUMBER.findall(line)]

    return words(printed) == words(quoted) and numbers(printed) == pytest.approx(numbers(quoted), rel=0.01)


class Reader(ExitStack):
    """`cli` runs gridbed in this process, which saves its imports. `real_data()` gives that folder, or skips."""

    def __init__(self, cli, real_data):
        super().__init__()
        self.cli, self.real_data = cli, real_data
        self.ports, self.ptys, self.servers, self.names = {}, None, [], {"__name__": "__main__"}
        self.last_output = ""
        # A page's own mosaik.World turns that logging on for the whole process.
        self.callback(logger.disable, "mosaik")

    def follow(self, block):
        block = replace(block, text=self._on_this_machine(block.text))
        if block.file:
            Path(block.file).parent.mkdir(parents=True, exist_ok=True)
            Path(block.file).write_text(block.text, encoding="utf-8")
            self._fetch(re.sub("#.*", "", block.text) if block.language == "toml" else "")
        elif "output" in block.marks:
            for line in block.text.splitlines():
                is_shown = any(shows(printed, line) for printed in self.last_output.splitlines())
                assert is_shown or not line, f"{block.location}: not printed: {line}\n{self.last_output}"
        elif block.language == "python":
            exec(compile(block.text, block.location, "exec"), self.names)
        for words in block.commands:
            self._command(words, block)

    def finish(self):
        """Servers that still run get Ctrl-C, and must then end in order."""
        self._await(lambda arguments: "--lockstep" in arguments)
        for server, location in reversed(self.servers):
            server.send_signal(signal.SIGINT)
            self._ended(server, location, (0, 3))

    def _await(self, is_meant):
        for server, location in [entry for entry in self.servers if is_meant(entry[0].args)]:
            self.servers.remove((server, location))
            self._ended(server, location, (0,))

    def _on_this_machine(self, text):
        text = _PORT.sub(lambda port: self._port(port[0]), _ADDRESS.sub("127.0.0.1", text))
        if _SERIAL.search(text):
            self.ptys = self.ptys or self.enter_context(pty_pair())
        return _SERIAL.sub(lambda port: self.ptys[int(port[1])], text)

    def _port(self, documented):
        return self.ports.setdefault(documented, _free_port())

    def _fetch(self, text):
        """Provides the data files that the text names and no earlier block has made."""
        for name in _DATA_FILE.findall(text):
            if Path(name).exists():
                continue
            if name in OWN_FILES:
                OWN_FILES[name]().to_csv(name, index=False)
            elif found := next(self.real_data().rglob(name), None):
                Path(name).symlink_to(found)

    def _command(self, words, block):
        if words == ["wait"]:
            self._await(lambda _: True)
            return
        in_background = "background" in block.marks or words[-1] == "&"
        program, *arguments = words[:-1] if words[-1] == "&" else words
        assert program in PROGRAMS, (
            f"{block.location}: {program} cannot be run; mark it <!-- not run: REASON -->"
        )
        arguments, target = (arguments[:-2], arguments[-1]) if ">" in arguments[-2:-1] else (arguments, None)
        if program == "gridbed":
            arguments = self._completed(arguments, block)
        if in_background:
            server = self._start(program, arguments)
            self.servers.append((server, block.location))
            assert server.stdout.readline(), f"{block.location}: {server.stderr.read()}"
            return
        # A reader sees a run end before using its folder, unless it is to operate that run.
        if arguments[:1] != ["operate"]:
            self._await(lambda served: "--out" in served and served[served.index("--out") + 1] in arguments)
        status, out, err = self._run(program, arguments)
        print(f"$ {shlex.join(words)}\n{out}{err}", file=sys.__stdout__)
        assert status == int(block.marks.get("exits", 0)), (
            f"{block.location}: {shlex.join(words)}\n{out}{err}"
        )
        self.last_output = out
        if target:
            Path(target).write_text(out, encoding="utf-8")

    def _completed(self, arguments, block):
        if arguments[0] != "export":
            self._fetch(" ".join(arguments))
        if arguments[0] in ("run", "hil", "control", "test", "sweep", "size", "demo"):
            arguments = [*arguments, *shlex.split(self._on_this_machine(block.marks.get("with", "")))]
        serves = arguments[0] == "hil" or (arguments[0] == "test" and _SERVING_FLAGS & set(arguments))
        if serves and not {"--port", "--serial"} & set(arguments):
            arguments = [*arguments, "--port", self._port(DEFAULT_PORT)]
        return arguments

    def _run(self, program, arguments):
        if program != "gridbed":
            done = self._start(program, arguments)
            out, err = done.communicate(timeout=TIMEOUT_S)
            return done.returncode, out, err
        if arguments[0] == "sweep":
            # Dask has tests of its own, and its workers' imports would cost more than the runs.
            arguments = [*arguments, "--workers", "0"]
        done = self.cli(*arguments)
        return done.status, done.out, done.err

    def _start(self, program, arguments):
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
        environment = os.environ | {"OMP_NUM_THREADS": "1"}
        started = self.enter_context(
            subprocess.Popen([*PROGRAMS[program], *arguments], env=environment, **pipes)
        )
        self.callback(started.kill)
        return started

    def _ended(self, server, location, statuses):
        out, err = server.communicate(timeout=TIMEOUT_S)
        print(f"[{location}]\n{out}{err}", file=sys.__stdout__)
        assert server.returncode in statuses and "Traceback" not in err, f"{location}:\n{out}{err}"
