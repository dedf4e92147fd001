"""The output folder, and the files that make it a BIDS derivative dataset."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

from bayesbold import __version__
from bayesbold.dataset import annex
from bayesbold.dataset.runs import Entities
from bayesbold.derivatives.files import json_bytes, write_atomically
from bayesbold.errors import OutputError
from bayesbold.text import read_json

NAME = "BayesBOLD"
# BIDS has no names for statistical maps, their tables, or masks on a surface yet.
_UNNAMED = ("*_statmap.*", "*_design.*", "*_timeseries.*", "*_contrast-*")
_SURFACES = ("*_space-fs*",)
_IGNORED = (*_UNNAMED, *_SURFACES, "*.html", "figures", "logs", "group")


@dataclass(frozen=True)
class Output:
    """The folder of derivatives, and the datasets that they come from."""

    root: Path
    sources: Mapping[str, Path]
    """Each source dataset, under its name in BIDS URIs."""

    @property
    def is_started(self) -> bool:
        """Whether anything has been written there. A command that is refused leaves no folder behind."""
        return (self.root / "dataset_description.json").exists()

    def folder(self, entities: Entities) -> Path:
        session = f"ses-{entities['ses']}" if "ses" in entities else ""
        return self.root / f"sub-{entities['sub']}" / session / "func"

    def uri(self, path: Path) -> str:
        roots = sorted({**self.sources, "": self.root}.items(), key=lambda each: -len(each[1].parts))
        for name, root in roots:
            if path.is_relative_to(root):
                return f"bids:{name}:{path.relative_to(root).as_posix()}"
        return path.absolute().as_uri()

    def check(self) -> None:
        """Before any work: the folder must be writable, and no other dataset's."""
        for source in self.sources.values():
            inside = self.root.resolve().is_relative_to(source.resolve())
            if inside and self.root.resolve().relative_to(source.resolve()).parts[:1] != ("derivatives",):
                raise OutputError(
                    f"{self.root}: it lies within the input {source}, which is never written to; use "
                    f"{source / 'derivatives' / 'bayesbold'}"
                )
        check_writable(self.root)
        description = self.root / "dataset_description.json"
        if description.exists():
            makers = read_json(description).get("GeneratedBy") or [{}]
            if not (
                isinstance(makers, list) and isinstance(makers[0], dict) and makers[0].get("Name") == NAME
            ):
                raise OutputError(f"{self.root}: it holds another dataset; choose a folder of its own")

    def describe(self) -> None:
        """Jobs that share the folder write the same bytes, so whichever comes last does no harm."""
        path = self.root / "dataset_description.json"
        description = {
            "Name": f"{NAME}: Bayesian activation maps",
            "DatasetType": "derivative",
            **(read_json(path) if path.exists() else {}),
            "BIDSVersion": "1.10.1",  # the first to allow + in a label
            "GeneratedBy": [{"Name": NAME, "Version": __version__}],
        }
        links = {name: source.resolve().as_uri() for name, source in self.sources.items()}
        description["DatasetLinks"] = {**description.get("DatasetLinks", {}), **links}
        kept = [
            each for each in description.get("SourceDatasets", []) if each.get("URL") not in links.values()
        ]
        current = [{"URL": links[name], **annex.identity(source)} for name, source in self.sources.items()]
        description["SourceDatasets"] = current + kept
        ignore = self.root / ".bidsignore"
        patterns = dict.fromkeys([*(ignore.read_text().splitlines() if ignore.exists() else []), *_IGNORED])
        for target, content in (
            (path, json_bytes(description)),
            (ignore, ("\n".join(patterns) + "\n").encode()),
        ):
            if not target.exists() or target.read_bytes() != content:
                write_atomically(target, content)


def check_writable(folder: Path) -> None:
    """Raise unless the folder, or the nearest one above it that exists, can be written to."""
    nearest = next(path for path in (folder.absolute(), *folder.absolute().parents) if os.path.lexists(path))
    if not nearest.is_dir() or not os.access(nearest, os.W_OK | os.X_OK):
        raise OutputError(f"{folder}: cannot write there, for {nearest} is not a writable folder")
