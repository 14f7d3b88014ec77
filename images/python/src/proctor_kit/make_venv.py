"""A build step: makes a packaged grader's venv, with this kit installed in it as `coral`.

Usage: make_venv.py FOLDER [--pip]
"""

import shutil
import site
import sys
import sysconfig
import venv
from pathlib import Path

# Graders depend on the name `coral`, which on the public index is an unrelated package. pip is held to
# this version, and uv is told that nothing needs the name, so that neither can fetch that one.
VERSION = "999.0"


def main() -> None:
    folder = Path(sys.argv[1])
    venv.create(folder, symlinks=True, with_pip="--pip" in sys.argv)
    packages = folder / "lib" / f"python{sysconfig.get_python_version()}" / "site-packages"
    shutil.copytree(Path(__file__).parents[1] / "coral", packages / "coral")
    about = packages / f"coral-{VERSION}.dist-info"
    about.mkdir()
    (about / "METADATA").write_text(f"Metadata-Version: 2.1\nName: coral\nVersion: {VERSION}\n")
    (about / "RECORD").touch()
    (folder / "constraints.txt").write_text(f"coral=={VERSION}\n")
    (folder / "overrides.txt").write_text("coral ; sys_platform == 'never'\n")
    # What workspace.setup installed, after the venv's own. The name sorts last.
    (packages / "zz-task.pth").write_text("\n".join(site.getsitepackages()) + "\n")


if __name__ == "__main__":
    main()
