"""A task's folder as a tar."""

from __future__ import annotations

import io
import tarfile
from pathlib import Path

from .transport import ProctorError


def pack_task(folder: Path) -> bytes:
    """Without history, byte code or a store, which holds a token and other tasks' private files.

    A Harbor task keeps the repositories in its subfolders, which its image or its tests may need.
    """
    if not (folder / "task.yaml").is_file() and not (folder / "task.toml").is_file():
        raise ProctorError("bad_task", f"{folder} is not a folder with a task.yaml or a task.toml.")
    left_out = ("__pycache__",) if (folder / "task.toml").is_file() else (".git", "__pycache__")

    def kept(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
        is_store = entry.isdir() and entry.name != "." and (folder / entry.name / "proctor.db").exists()
        is_left_out = entry.name == "./.git" or Path(entry.name).name in left_out
        return None if is_store or entry.isdev() or is_left_out else entry

    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz", compresslevel=1) as tar:
        tar.add(folder.resolve(), arcname=".", filter=kept)
    return archive.getvalue()
