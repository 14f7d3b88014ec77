# Python runs this as it starts wherever sealed tests run it: images/guest/sealing/route.go puts this folder on
# PYTHONPATH. It has to parse in any version of Python.

import os
import sys

os.environ.setdefault("PROCTOR_SEALED", "direct")
_here = os.path.dirname(os.path.abspath(__file__))
_place = sys.path.index(_here)
_asked = os.environ.pop("PROCTOR_PYTHONPATH", "")
del os.environ["PYTHONPATH"], sys.path[_place]
if _asked:
    os.environ["PYTHONPATH"] = _asked

try:
    sys.path.append(os.path.dirname(os.path.dirname(_here)))
    from proctor_kit.sealed.start import start

    start()
except Exception:
    # This tells the supervisor that the agent's code is not kept out: proctor_kit/sealed/notes.py.
    try:  # noqa: SIM105
        os.kill(0x7FFF0001, 0)
    except OSError:
        pass

sys.path[_place:_place] = [os.path.abspath(folder) for folder in _asked.split(os.pathsep) if _asked]
# The image may have a file of this name too.
_own = sys.modules.pop("sitecustomize")
try:
    import sitecustomize  # noqa: F401
except ImportError:
    sys.modules["sitecustomize"] = _own
