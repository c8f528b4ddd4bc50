"""A folder that all the processes of one test run share, for inputs that need be made only once."""

import atexit
import os
import shutil
import tempfile
from pathlib import Path

_VARIABLE = "MIPSVIEW_TEST_INPUTS"


def shared_folder():
    """The first process to ask makes it, passes it on to its children, and removes it as it ends."""
    if _VARIABLE not in os.environ:
        os.environ[_VARIABLE] = tempfile.mkdtemp(prefix="mipsview-simulated-")
        atexit.register(shutil.rmtree, os.environ[_VARIABLE], ignore_errors=True)
    return Path(os.environ[_VARIABLE])


def made_once(name, fill):
    """The shared folder of this name. If it is absent, `fill(folder)` makes it; no process sees it half made."""
    folder = shared_folder() / name
    if not folder.exists():
        draft = Path(tempfile.mkdtemp(dir=folder.parent))
        fill(draft)
        try:
            draft.rename(folder)
        except OSError:
            if not folder.exists():  # else another worker was quicker
                raise
    return folder
