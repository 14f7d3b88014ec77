"""A task's folder as a tar."""

from __future__ import annotations

import io
import tarfile
from pathlib import Path

from .transport import ProctorError

DEEPEST = 6


def _is_task(folder: Path) -> bool:
    return (folder / "task.yaml").is_file() or (folder / "task.toml").is_file()


def find_tasks(root: Path) -> list[Path]:
    """The task folders at or below a folder, as `proctor run` finds them."""

    def below(folder: Path, depth: int) -> list[Path]:
        if _is_task(folder):
            return [folder]
        children = [each for each in folder.iterdir() if each.is_dir()] if depth < DEEPEST else []
        visible = sorted(each for each in children if each.name[0] != "." and each.name != "node_modules")
        return [task for child in visible for task in below(child, depth + 1)]

    found = below(root, 0) if root.is_dir() else []
    if not found:
        raise ProctorError("bad_task", f"{root} is not a folder that holds a task.yaml or a task.toml.")
    return found


def pack_task(folder: Path) -> bytes:
    """Without history, byte code or a store, which holds a token and other tasks' private files.

    A Harbor task keeps the repositories in its subfolders, which its image or its tests may need.
    """
    if not _is_task(folder):
        raise ProctorError(
            "bad_task",
            f"{folder} is not a folder with a task.yaml or a task.toml. For a folder of tasks, use upload_tasks.",
        )
    left_out = ("__pycache__",) if (folder / "task.toml").is_file() else (".git", "__pycache__")

    def kept(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
        is_store = entry.isdir() and entry.name != "." and (folder / entry.name / "proctor.db").exists()
        is_left_out = entry.name == "./.git" or Path(entry.name).name in left_out
        return None if is_store or entry.isdev() or is_left_out else entry

    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w:gz", compresslevel=1) as tar:
        tar.add(folder.resolve(), arcname=".", filter=kept)
    return archive.getvalue()
