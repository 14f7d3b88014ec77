"""Folders of this machine as tars, and back."""

from __future__ import annotations

import io
import os
import shutil
import tarfile
from collections.abc import Mapping
from pathlib import Path, PurePosixPath
from typing import IO

from .transport import ProctorError


def pack_folder(folder: Path | None, extra: Mapping[str, bytes] | None = None) -> bytes:
    """A plain tar of a folder's files, folders and links, and of some more files."""
    if folder is not None and not folder.is_dir():
        raise ProctorError("bad_request", f"{folder} is not a folder.")
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:

        def kept(entry: tarfile.TarInfo) -> tarfile.TarInfo | None:
            # A sandbox takes no hard links, so each name of a file gets its own copy.
            tar.inodes.clear()  # type: ignore[attr-defined]
            is_store = folder is not None and entry.name != "." and (folder / entry.name / "proctor.db").exists()
            return None if entry.isdev() or is_store else entry

        if folder is not None:
            tar.add(folder.resolve(), arcname=".", filter=kept)
        for name, content in (extra or {}).items():
            entry = tarfile.TarInfo(name)
            entry.size = len(content)
            tar.addfile(entry, io.BytesIO(content))
    return archive.getvalue()


def pack_file(file: Path, name: str) -> bytes:
    """A plain tar of one file under another name, with its permissions."""
    archive = io.BytesIO()
    with tarfile.open(fileobj=archive, mode="w") as tar:
        tar.add(file.resolve(), arcname=name, recursive=False)
    return archive.getvalue()


def _goes_down(path: str) -> bool:
    parts = PurePosixPath(path.replace("\\", "/"))
    return not parts.is_absolute() and ".." not in parts.parts and not Path(path).drive


def _place(tar: tarfile.TarFile, entry: tarfile.TarInfo, folder: Path) -> None:
    parts = Path(entry.name).parts
    path = folder
    for part in parts if entry.isdir() else parts[:-1]:
        path /= part
        if path.is_symlink() or path.is_file():
            path.unlink()
        path.mkdir(exist_ok=True)
    if entry.isdir() or not parts:
        return
    path /= parts[-1]
    path.unlink(missing_ok=True)
    if entry.issym():
        path.symlink_to(entry.linkname)
    elif content := tar.extractfile(entry):
        with open(path, "xb") as file:
            shutil.copyfileobj(content, file)
        os.chmod(path, entry.mode & 0o755 | 0o600)


def unpack_folder(archive: IO[bytes], folder: Path) -> list[str]:
    """Lays an untrusted tar over a folder, and returns the paths of the links that it left out.

    It writes through no link, and creates none that is absolute or has `..`.
    """
    left_out = []
    folder.mkdir(parents=True, exist_ok=True)
    try:
        with tarfile.open(fileobj=archive, mode="r|") as tar:
            for entry in tar:
                if not _goes_down(entry.name) or entry.issparse():
                    raise ProctorError("bad_archive", f"The archive's entry {entry.name!r} is refused.")
                if entry.issym() and not _goes_down(entry.linkname):
                    left_out.append(entry.name)
                elif entry.isdir() or entry.isfile() or entry.issym():
                    _place(tar, entry, folder)
    except tarfile.TarError as cause:
        raise ProctorError("bad_archive", f"This is not a whole tar archive: {cause}") from cause
    return left_out
