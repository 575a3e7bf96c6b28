"""Another commit's package, to run beside this checkout's in the same environment."""

import os
import subprocess
import sys
import tarfile
from io import BytesIO
from pathlib import Path

ROOT = Path(__file__).parents[1]


def unpacked(commit: str, folder: Path) -> Path:
    """Put that commit's package in a new subfolder of `folder`, unless it is there already."""
    found = subprocess.run(
        ["git", "rev-parse", "--verify", "--quiet", "--short", f"{commit}^{{commit}}"],
        cwd=ROOT,
        capture_output=True,
        text=True,
    )
    if found.returncode:
        sys.exit(f"{commit} is no commit of this repository. Name one that `git log` lists.")
    root = folder / found.stdout.strip()
    if not root.exists():
        archive = subprocess.check_output(["git", "archive", root.name, "lisanoise_psd"], cwd=ROOT)
        with tarfile.open(fileobj=BytesIO(archive)) as files:
            files.extractall(root, filter="data")
    return root


def importing_from(root: Path) -> dict[str, str]:
    """The environment in which a script imports the package below `root`."""
    return {**os.environ, "PYTHONPATH": str(root.absolute())}
