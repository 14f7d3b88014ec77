"""Python runs this as it starts, anywhere in a grader's container: its folder is on PYTHONPATH there."""

import os
import sys

try:
    from proctor_kit.start import start

    start()
except Exception as error:
    # Python itself would print the error and carry on unguarded.
    sys.stderr.write("Proctor could not guard this Python, which must be 3.9 or later: " + repr(error) + "\n")
    sys.stderr.flush()
    os._exit(70)
