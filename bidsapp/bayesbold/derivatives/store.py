"""Files that belong together are written as a set. Its last file, a sidecar, says that the set is whole."""

import functools
import hashlib
import json
import platform
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from importlib.metadata import version
from pathlib import Path
from typing import Any

from bayesbold.derivatives.files import json_bytes, plain, write_atomically, writing
from bayesbold.errors import DataError, InputOutputError, OutputError
from bayesbold.text import read_json, require_file

FORMAT_VERSION = 1


@functools.cache
def versions() -> dict[str, str]:
    packages = ("bayesbold", "numpy", "scipy", "numba", "nibabel")
    return {"python": platform.python_version(), **{name: version(name) for name in packages}}


def fingerprint(*parts: Any) -> str:
    """Of options and of files' contents. Where a file lies does not count."""

    def content(path: Path) -> str:
        require_file(path)
        return _digest(path, path.stat().st_mtime_ns, path.stat().st_size)

    return hashlib.sha256(json.dumps(plain(parts), sort_keys=True, default=content).encode()).hexdigest()[:32]


@functools.lru_cache(maxsize=256)
def _digest(path: Path, _modified: int, _size: int) -> str:
    try:
        with path.open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError as error:
        raise InputOutputError(f"{path}: {error.strerror}") from None


def read_sidecar(path: Path) -> dict[str, Any]:
    sidecar = read_json(path)
    if sidecar.get("FormatVersion", FORMAT_VERSION) != FORMAT_VERSION:
        raise DataError(
            f"{path}: its FormatVersion is {sidecar['FormatVersion']}; a newer BayesBOLD wrote it"
        )
    return sidecar


def stamped(sidecar: Mapping[str, Any]) -> dict[str, Any]:
    return {**sidecar, "Versions": versions(), "FormatVersion": FORMAT_VERSION}


def all_finished(file_sets: Iterable["FileSet"], overwrite: bool) -> bool:
    """Looks at every set, so that a conflict is found even behind one that is missing."""
    verdicts = [each.is_finished(overwrite) for each in file_sets]
    return all(verdicts)


@dataclass(frozen=True)
class FileSet:
    marker: Path
    fingerprint: str

    def is_finished(self, overwrite: bool) -> bool:
        """Whether the set is whole and came from the same inputs and options. A different one is an error."""
        if not self.marker.exists():
            return False
        record = self._record()
        if record.get("Fingerprint") == self.fingerprint:
            return all((self.marker.parent / name).exists() for name in record["Files"])
        if not overwrite:
            raise OutputError(
                f"{self.marker}: this result came from other inputs or options; "
                "use --overwrite to replace it, or choose another output folder"
            )
        return False

    def write(self, files: Iterable[tuple[str, bytes]], sidecar: Mapping[str, Any]) -> None:
        """`files` are named relative to the marker's folder. Any earlier version of the set goes."""
        folder, earlier = self.marker.parent, self._record().get("Files", []) if self.marker.exists() else []
        names: list[str] = []
        with writing(self.marker):
            self.marker.unlink(missing_ok=True)
        try:
            for name, content in files:
                write_atomically(folder / name, content)
                names.append(name)
            self._remove(name for name in earlier if name not in names)
            write_atomically(
                self.marker, json_bytes(stamped({**sidecar, "Fingerprint": self.fingerprint, "Files": names}))
            )
        except BaseException:
            self._remove(names)
            raise
        for path in (self.marker, *(folder / name for name in names)):
            for leftover in path.parent.glob(f".{path.name}.*.part"):  # from a job that was killed
                leftover.unlink(missing_ok=True)

    def _record(self) -> dict[str, Any]:
        try:
            return read_json(self.marker)
        except DataError:
            return {}

    def _remove(self, names: Iterable[str]) -> None:
        """A sidecar can be edited, so only files named like the set's own, and near it, are deleted."""
        prefix = self.marker.name.split("_")[0]
        for path in (self.marker.parent / name for name in names):
            if path.name.startswith(prefix) and path.parent in (
                self.marker.parent,
                self.marker.parent / "../figures",
                self.marker.parent / "figures",
            ):
                with writing(path):
                    path.unlink(missing_ok=True)
