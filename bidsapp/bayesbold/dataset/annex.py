"""DataLad: fetches the files that an analysis needs, and identifies the dataset."""

import os
import re
import shutil
import subprocess
import sys
from collections.abc import Iterable
from pathlib import Path

from bayesbold.errors import MissingInputError
from bayesbold.notices import warn
from bayesbold.text import listed, read_text

_POINTER = b"/annex/objects/"
_LONGEST_POINTER = 1024


def is_unfetched(path: Path) -> bool:
    """A locked annexed file is a broken link until it is fetched; an unlocked one is a short pointer."""
    if not path.exists():
        return path.is_symlink() and "annex/objects" in path.readlink().as_posix()
    return (
        path.is_file() and path.stat().st_size < _LONGEST_POINTER and path.read_bytes().startswith(_POINTER)
    )


def fetch(root: Path, paths: Iterable[Path]) -> None:
    """Get those of `paths` that are annexed and not here yet."""
    missing = [path for path in dict.fromkeys(paths) if is_unfetched(path)]
    if not missing:
        return
    cause = _get(root, missing)
    if still := [path.name for path in missing if is_unfetched(path)]:
        raise MissingInputError(f"{root}: the annexed files {listed(still)} are not here; {cause}")


def install(root: Path, folders: Iterable[Path]) -> None:
    """Install the subdatasets at or under these folders, without their annexed files."""
    modules, wanted = root / ".gitmodules", list(folders)
    if not modules.is_file():
        return
    paths = [root / name.strip('" ') for name in re.findall(r"^\s*path\s*=(.+)$", read_text(modules), re.M)]
    empty = [path for path in paths if any(map(path.is_relative_to, wanted)) and not any(path.glob("*"))]
    if empty:
        cause = _get(root, empty, "--no-data", "--recursive")
        if still := [path.name for path in empty if not any(path.glob("*"))]:
            warn(
                "uninstalled_subdataset",
                f"{root}: the subdatasets {listed(still)} are not installed; {cause}",
            )


def _get(root: Path, paths: list[Path], *flags: str) -> str:
    """Returns what to say if the files are still not there."""
    # The extra installs datalad and git-annex beside this Python, which need not be on the PATH.
    search_path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", os.defpath)])
    if not (datalad := shutil.which("datalad", path=search_path)):
        return "install the `datalad` extra, or `datalad get` them yourself"
    result = subprocess.run(
        [datalad, "get", *flags, "--", *map(str, paths)],
        cwd=root,
        env={**os.environ, "PATH": search_path},
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        check=False,
    )
    said = [line for line in (result.stdout + result.stderr).splitlines() if "error" in line.lower()]
    return f"`datalad get` failed: {said[0][:300] if said else f'exit code {result.returncode}'}"


def identity(root: Path) -> dict[str, str]:
    """The dataset's DataLad id and its commit, where it has them."""
    if not (root / ".git").exists() or not shutil.which("git"):
        return {}
    questions = {
        "DataladID": ["config", "--file", ".datalad/config", "--get", "datalad.dataset.id"],
        "Version": ["rev-parse", "--verify", "--quiet", "HEAD"],
    }
    # In a container the dataset often belongs to another user; neither question runs any of its hooks.
    git = ["git", "-c", f"safe.directory={root.resolve()}"]
    answers = {
        key: subprocess.run([*git, *question], cwd=root, capture_output=True, text=True, check=False).stdout
        for key, question in questions.items()
    }
    return {key: answer.strip() for key, answer in answers.items() if answer.strip()}
