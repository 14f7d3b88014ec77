"""Hidden tests. The submission gets each input and gives back data; the comparison happens here."""

import json
import os
import subprocess
from pathlib import Path
from typing import Any

CALL = """
import contextlib, json, sys
name, (intervals, *rest) = json.load(sys.stdin)
with contextlib.redirect_stdout(sys.stderr):
    import intervals as module
    result = getattr(module, name)([tuple(pair) for pair in intervals], *rest)
print(json.dumps(result))
"""


def passes(case: dict[str, Any]) -> bool:
    request = json.dumps([case["call"], case["args"]]).encode()
    try:
        ran = subprocess.run(["proctor-run", "python3", "-c", CALL], input=request, capture_output=True, timeout=5)
        return bool(json.loads(ran.stdout) == case["expected"])
    except (subprocess.TimeoutExpired, ValueError):
        return False


cases = json.loads(Path(os.environ["PROCTOR_PRIVATE"], "cases.json").read_text())
passed = sum(passes(case) for case in cases)
result = {"score": passed / len(cases), "feedback": f"{passed} of {len(cases)} hidden tests pass."}
Path(os.environ["PROCTOR_RESULT"]).write_text(json.dumps(result))
