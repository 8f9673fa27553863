"""Starts a Ruddle server for a test."""

from __future__ import annotations

import contextlib
import socket
import subprocess
import tempfile
import time
from importlib import metadata
from pathlib import Path

__all__ = ["Server", "StartError"]


class StartError(RuntimeError):
    """The server did not start. The message has its log."""


class Server:
    """An empty server on a free loopback port, with a temporary folder of its own.

    The arguments are flags of `ruddle-server`. It is ready when this returns. `stop`, or the end of a
    `with` block, ends it and removes the folder.
    """

    def __init__(self, *flags: str, timeout: float = 30.0) -> None:
        self.host: str = "127.0.0.1"
        with contextlib.ExitStack() as stack:
            self.folder: Path = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="ruddle-")))
            # A socket that is bound and does not listen keeps the port from others, but not from the server.
            reservation = stack.enter_context(socket.socket())
            reservation.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            reservation.bind((self.host, 0))
            self.port: int = reservation.getsockname()[1]
            self.url: str = f"redis://{self.host}:{self.port}"

            command = [_program(), "--save", "", *flags, "--bind", self.host, "--port", str(self.port)]
            with (self.folder / "log").open("wb") as log:
                self._process: subprocess.Popen[bytes] = subprocess.Popen(
                    command, cwd=self.folder, stdin=subprocess.DEVNULL, stdout=log, stderr=log
                )
            stack.callback(self._process.wait)
            stack.callback(self._process.kill)
            self._wait_until_ready(time.monotonic() + timeout)
            self._resources: contextlib.ExitStack = stack.pop_all()

    def log(self) -> str:
        """What the server has logged."""
        return (self.folder / "log").read_text(encoding="utf-8", errors="replace")

    def stop(self) -> None:
        """Ends the server without saving."""
        self._resources.close()

    def __enter__(self) -> Server:
        return self

    def __exit__(self, *_exception: object) -> None:
        self.stop()

    def _wait_until_ready(self, deadline: float) -> None:
        while self._process.poll() is None and time.monotonic() < deadline:
            with contextlib.suppress(OSError), socket.create_connection((self.host, self.port), 1) as connection:
                connection.sendall(b"PING\r\n")
                if connection.recv(64).startswith((b"+PONG", b"-NOAUTH", b"-NOPERM")):
                    return
            time.sleep(0.002)
        raise StartError(f"ruddle-server did not start:\n{self.log()}")


def _program() -> str:
    """The server that was installed with this package, whether or not it is on PATH."""
    files = metadata.files("ruddle") or []
    return str(next(file for file in files if file.name == "ruddle-server").locate())
