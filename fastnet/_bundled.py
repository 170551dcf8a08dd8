"""The studies and job scripts that come with fastnet."""

import os
from pathlib import Path

from fastnet._errors import InputError

_PACKAGE = Path(__file__).parent
# A wheel carries copies of the checkout's folders.
_ROOT = _PACKAGE / "_data" if (_PACKAGE / "_data").is_dir() else _PACKAGE.parent
STUDIES, JOB_SCRIPTS = _ROOT / "sweeps", _ROOT / "slurm"


def find_study(given: Path) -> Path:
    """The user's file, or else the bundled one of that name."""
    if given.suffix or len(given.parts) != 1 or os.path.isfile(given):
        return given
    if not os.path.isfile(bundled := STUDIES / f"{given}.toml"):
        names = ", ".join(sorted(path.stem for path in STUDIES.glob("*.toml")))
        raise InputError(f"{given} is no file. Give a TOML file, or one of these names: {names}.")
    return bundled
