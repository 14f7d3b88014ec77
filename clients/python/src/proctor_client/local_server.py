"""Finds the server for a tool's backend, or starts one that lasts as long as this process."""

from __future__ import annotations

import atexit
import json
import os
import shlex
import shutil
import subprocess
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path

from .transport import ProctorError

STOP_SECONDS = 30

HOW_TO = """No Proctor server is configured, and there is no `proctor` command to start one with. Do one of these:
- In a clone of Proctor, run `npm run setup && npm link`. That puts `proctor` on the PATH.
- Set PROCTOR_COMMAND to the command, as in "node /path/to/proctor/dist/cli/main.js".
- Run `proctor serve` somewhere, and set PROCTOR_URL and PROCTOR_TOKEN to its address and its token."""


@dataclass(frozen=True)
class Server:
    """Without a `url` and a `token`, a client takes them from PROCTOR_URL and PROCTOR_TOKEN."""

    url: str | None = None
    token: str | None = None
    command: str = "proctor"
    """A line for the shell that runs Proctor's command line against this server."""


_lock = threading.Lock()
_started: list[Server] = []


def _stop(process: subprocess.Popen[bytes], folder: Path) -> None:
    try:
        process.communicate(timeout=STOP_SECONDS)
    except subprocess.TimeoutExpired:
        process.kill()
    shutil.rmtree(folder, ignore_errors=True)


def _start() -> Server:
    command = shlex.split(os.environ.get("PROCTOR_COMMAND") or "proctor")
    if not command or not shutil.which(command[0]):
        raise ProctorError("no_engine", HOW_TO)
    folder = Path(tempfile.mkdtemp(prefix="proctor-server-"))
    with open(folder / "log", "wb") as log:
        # In a session of its own it survives Ctrl-C, so the tool can clean up. It exits when this process does.
        process = subprocess.Popen(
            [*command, "serve", "--port", "0", "--json", "--exit-with-stdin"],
            env={**os.environ, "PROCTOR_DATA": str(folder / "data"), "PROCTOR_DATABASE_URL": ""},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=log,
            start_new_session=True,
        )
    atexit.register(_stop, process, folder)
    line = process.stdout.readline() if process.stdout else b""
    try:
        said = json.loads(line)
        url, token = said["url"], Path(said["tokenSource"]).read_text().strip()
    except (ValueError, KeyError, TypeError) as cause:
        rest = process.communicate()[0]
        printed = (line + rest + (folder / "log").read_bytes()).decode(errors="replace").strip()[-2000:]
        message = f"`{shlex.join(command)} serve` did not start. `proctor doctor` may say why. It printed:\n{printed}"
        raise ProctorError("no_engine", message) from cause
    return Server(url, token, shlex.join(["env", f"PROCTOR_DATA={folder / 'data'}", f"PROCTOR_URL={url}", *command]))


def find_server() -> Server:
    """The server that PROCTOR_URL and PROCTOR_TOKEN name. If neither is set, it starts one the first time."""
    if os.environ.get("PROCTOR_URL") or os.environ.get("PROCTOR_TOKEN"):
        return Server()
    with _lock:
        if not _started:
            _started.append(_start())
        return _started[0]
