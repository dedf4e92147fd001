"""Files that belong together are written as a set. Its last file, a sidecar, says that the set is whole."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, NamedTuple

from bayesbold import __version__
from bayesbold.derivatives.compatibility import has_other_fingerprints
from bayesbold.derivatives.files import write_atomically, writing
from bayesbold.derivatives.fingerprints import Fingerprint
from bayesbold.derivatives.sidecars import Sidecar
from bayesbold.errors import DataError, OutputError
from bayesbold.notices import warn
from bayesbold.text import listed

Contents = tuple[Iterable[tuple[str, bytes]], Sidecar]
"""A set's files, named relative to its sidecar's folder, and that sidecar."""


class Stored(NamedTuple):
    """A set that is in the output folder."""

    version: str
    is_whole: bool
    request: Literal["same", "other", "unknown"]
    """Whether it came from the inputs and options that are given now."""


@dataclass(frozen=True)
class FileSet:
    """Named by its sidecar."""

    marker: Path
    fingerprint: Fingerprint

    @property
    def is_dispensable(self) -> bool:
        """Whether another version's results are whole without it."""
        return False

    @property
    def is_group_model(self) -> bool:
        """Whether it is a model's result for a group."""
        return False

    def stored(self) -> Stored | None:
        """What lies under the set's name, if anything."""
        if not self.marker.exists():
            return None
        record = self._record()
        version = record.versions.get("bayesbold", __version__)
        is_whole = all((self.marker.parent / name).exists() for name in record.files)
        if record.fingerprint == self.fingerprint.digest():
            return Stored(version, is_whole, "same")
        is_unknown = has_other_fingerprints(version, self.is_group_model) and not self.contradicts()
        return Stored(version, is_whole, "unknown" if is_unknown else "other")

    def contradicts(self) -> bool:
        """Whether the stored sidecar shows, without a fingerprint, that something else was asked for."""
        return False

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


def unfinished(name: str, file_sets: Sequence[FileSet], overwrite: bool) -> set[Path]:
    """The markers of the sets that must be made. It looks at all, so that a conflict is found before any write."""
    stored = {files.marker: found for files in file_sets if (found := files.stored())}
    if overwrite:
        return {
            files.marker for files in file_sets if stored.get(files.marker) != (__version__, True, "same")
        }

    missing = [
        files for files in file_sets if files.marker not in stored or not stored[files.marker].is_whole
    ]
    other_versions = sorted({found.version for found in stored.values()} - {__version__})
    if other_versions and all(files.is_dispensable and files.marker not in stored for files in missing):
        missing = []
    for marker, found in stored.items():
        # Nothing new may rest on a mask or a design that might be of other data.
        if found.request == "other" or (found.request == "unknown" and missing):
            origin = "other inputs or options" if found.request == "other" else f"BayesBOLD {found.version}"
            raise OutputError(
                f"{marker}: this result came from {origin}; "
                "use --overwrite to replace it, or choose another output folder"
            )
    if other_versions:
        warn(
            "results_of_another_version",
            f"{name}: results of BayesBOLD {listed(other_versions)} are kept, and may differ from what {__version__} "
            "gives. To redo them, add --overwrite or use a new output folder.",
        )
    return {files.marker for files in missing}
