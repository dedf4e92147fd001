"""Files that belong together are written as a set. Its last file, a sidecar, says that the set is whole."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from bayesbold import __version__
from bayesbold.derivatives.files import write_atomically, writing
from bayesbold.derivatives.fingerprints import Fingerprint
from bayesbold.derivatives.sidecars import Sidecar
from bayesbold.errors import DataError, OutputError
from bayesbold.notices import warn
from bayesbold.text import listed

Contents = tuple[Iterable[tuple[str, bytes]], Sidecar]
"""A set's files, named relative to its sidecar's folder, and that sidecar."""


@dataclass(frozen=True)
class FileSet:
    """Named by its sidecar."""

    marker: Path
    fingerprint: Fingerprint

    def finished_by(self, overwrite: bool) -> str | None:
        """The version that made the whole set from the same inputs and options. Another set there is an error."""
        if not self.marker.exists():
            return None
        record = self._record()
        version = record.versions.get("bayesbold", __version__)
        if record.fingerprint == self.fingerprint.digest(version):
            return version if all((self.marker.parent / name).exists() for name in record.files) else None
        if not overwrite:
            raise OutputError(
                f"{self.marker}: this result came from other inputs or options; "
                "use --overwrite to replace it, or choose another output folder"
            )
        return None

    def kept_version(self, missing: set[Path]) -> str | None:
        """The version that stored the set, unless it is among those that must be made."""
        return None if self.marker in missing else self._record().versions.get("bayesbold")

    def write(self, files: Iterable[tuple[str, bytes]], sidecar: Sidecar) -> None:
        """Any earlier version of the set goes."""
        folder, earlier = self.marker.parent, self._record().files if self.marker.exists() else []
        names: list[str] = []
        with writing(self.marker):
            self.marker.unlink(missing_ok=True)
        try:
            for name, content in files:
                write_atomically(folder / name, content)
                names.append(name)
            self._remove(name for name in earlier if name not in names)
            write_atomically(self.marker, sidecar.encode(fingerprint=self.fingerprint.digest(), files=names))
        except BaseException:
            self._remove(names)
            raise
        for path in (self.marker, *(folder / name for name in names)):
            for leftover in path.parent.glob(f".{path.name}.*.part"):  # from a job that was killed
                leftover.unlink(missing_ok=True)

    def _record(self) -> Sidecar:
        try:
            return Sidecar.read(self.marker)
        except DataError:
            return Sidecar()

    def _remove(self, names: Iterable[str]) -> None:
        """A sidecar can be edited, so only files named like the set's own, and near it, are deleted."""
        folder, prefix = self.marker.parent, self.marker.name.split("_")[0]
        for path in (folder / name for name in names):
            if path.name.startswith(prefix) and path.parent in (
                folder,
                folder / "../figures",
                folder / "figures",
            ):
                with writing(path):
                    path.unlink(missing_ok=True)


def unfinished(name: str, file_sets: Iterable[FileSet], overwrite: bool) -> set[Path]:
    """The markers of the sets that must be made. It looks at all, so that a conflict is found before any write."""
    versions = {files.marker: files.finished_by(overwrite) for files in file_sets}
    others = {version for version in versions.values() if version and version != __version__}
    if others and not overwrite:
        warn(
            "results_of_another_version",
            f"{name}: results of BayesBOLD {listed(sorted(others))} are kept, and may differ from what {__version__} "
            "gives. To redo them, add --overwrite or use a new output folder.",
        )
    return {
        marker for marker, version in versions.items() if not version or (overwrite and version in others)
    }
