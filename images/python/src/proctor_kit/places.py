"""Whose code is where. The paths are those of src/image/grader-image.ts and src/task/task.ts."""

from __future__ import annotations

import os
import sys
from types import FrameType

WORKSPACE = "/workspace"
PRIVATE = "/grading/private"
GRADER_SCRATCH = "/proctor/grader/run"
SOURCE = "/proctor/grader/source"
PROCTOR_RUN = "/.proctor/bin/proctor-run"
SUBMISSION_UID = 60001

# Set where the tests of a whole system run beside the agent's sandbox, and not in a grader of a worktree.
IS_SEALED = "PROCTOR_SEALED" in os.environ
ISOLATION = os.environ.get("PROCTOR_ISOLATION", "strict")
# The image's Python, which the submission's user can run. The grader's own may be in a closed venv.
_ON_TASK_PATH = (os.path.join(folder, "python3") for folder in os.environ.get("PROCTOR_TASK_PATH", "").split(":"))
TASK_PYTHON = next((path for path in _ON_TASK_PATH if path[0] == "/" and os.path.exists(path)), sys.executable)
GRADER_PACKAGE = os.environ.get("PROCTOR_ENTRYPOINT", "").split(":")[0].split(".")[0]


def is_within(path: str, *folders: str) -> bool:
    return any(path == folder or path.startswith(folder + "/") for folder in folders)


# Taken before Python puts the script's folder or the working folder on the path.
LIBRARY_PATH = [
    entry for entry in sys.path if entry and (IS_SEALED or not is_within(os.path.realpath(entry), WORKSPACE))
]
_LIBRARIES = [path for path in map(os.path.realpath, LIBRARY_PATH) if path != "/" and not is_within(path, SOURCE)]


def is_submitted(path: str) -> bool:
    """Whatever is not known to be the image's or the grader's: graders copy submissions elsewhere."""
    if IS_SEALED:
        from proctor_kit.sealed import places

        return places.is_submitted(path)
    real = os.path.realpath(path)
    return is_within(real, WORKSPACE) or not is_within(real, PRIVATE, SOURCE, *_LIBRARIES)


def is_graders(frame: FrameType) -> bool:
    """Whether a frame runs the grader's own code, and not a library's."""
    module = str(frame.f_globals.get("__name__", ""))
    if GRADER_PACKAGE and module.split(".")[0] == GRADER_PACKAGE:
        return True
    filename = frame.f_code.co_filename
    if filename.startswith("<"):
        return module == "__main__"
    return not is_within(os.path.realpath(filename), *_LIBRARIES)
