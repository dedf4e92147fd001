"""Finds the selected runs of a raw dataset."""

import warnings
from collections import defaultdict
from collections.abc import Sequence
from itertools import product
from pathlib import Path
from typing import Any

from bayesbold.config.steps import Selection
from bayesbold.dataset import annex
from bayesbold.dataset.fmriprep import SPACE_KEYS, SURFACE_RUNS, VOLUME_RUNS
from bayesbold.dataset.runs import (
    Entities,
    ImageFile,
    Run,
    comparable,
    inherited,
    join_entities,
    parse_entities,
    visible,
    without,
)
from bayesbold.errors import Failures, InvalidBidsError, MissingInputError, NothingSelectedError, UsageError
from bayesbold.notices import warn
from bayesbold.text import listed, read_json

_NIFTI = [".nii", ".nii.gz"]


def select_subjects(root: Path, selection: Selection) -> list[str]:
    """The labels of the subjects to analyse."""
    if not root.is_dir():
        raise MissingInputError(f"{root}: no such folder")
    description = root / "dataset_description.json"
    if not description.is_file() and not description.is_symlink():
        raise InvalidBidsError(f"{root}: not a BIDS dataset, for it has no dataset_description.json")
    present = [folder.name.removeprefix("sub-") for folder in visible(root.glob("sub-*")) if folder.is_dir()]
    if not present:
        raise NothingSelectedError(f"{root}: it has no sub-* folder")
    wanted = labels(selection.participant_label, "sub")
    if absent := [label for label in wanted if label not in present]:
        raise NothingSelectedError(f"{root}: it has no subject {listed(absent)}, only {listed(present)}")
    subjects = wanted or present
    for dataset in filter(None, (root, selection.derivatives)):
        annex.install(dataset, [dataset / f"sub-{label}" for label in subjects])
    return subjects


def labels(given: Sequence[str], entity: str) -> list[str]:
    """Without their prefix, so that `sub-01` and `01` are one."""
    return list(dict.fromkeys(label.removeprefix(f"{entity}-") for label in given))


def find_runs(root: Path, subject: str, selection: Selection) -> list[Run]:
    """A subject's selected BOLD runs, each with its echoes, events and T1w image."""
    folder = root / f"sub-{subject}"
    if not any(folder.iterdir()):
        raise MissingInputError(f"{folder}: it is empty; if it is a DataLad subdataset, `datalad get -n` it")
    bolds, anatomies = (
        [path for path in visible(paths) if parse_entities(path).get("part", "mag") == "mag"]
        for paths in _images(folder, selection)
    )
    if selection.derivatives and selection.bids_filter_file is None:
        bolds += _absent_raw_images(folder, selection.derivatives / folder.name, bolds)
    echoes = defaultdict(list)
    for path in bolds:
        if path.parent.name == "func" and is_selected(entities := parse_entities(path), selection):
            echoes[join_entities(without(entities, "echo", "part"))].append(path)
    return [_run(root, paths, [] if "t1w" in selection.ignore else anatomies) for paths in echoes.values()]


def _absent_raw_images(folder: Path, preprocessed: Path, present: Sequence[Path]) -> list[Path]:
    """The raw names of runs that only fMRIPrep's output has. They lead to the events and sidecars."""
    known = [comparable(without(parse_entities(path), "echo", "part")) for path in present]
    absent = []
    for within, pattern in product(("", "ses-*/"), (VOLUME_RUNS, *SURFACE_RUNS.values())):
        for path in visible(preprocessed.glob(f"{within}func/{pattern}")):
            entities = without(parse_entities(path), *SPACE_KEYS, "hemi", "desc", "echo", "part")
            if comparable(entities) in known:
                continue
            known.append(comparable(entities))
            raw = folder / path.parent.relative_to(preprocessed) / f"{join_entities(entities)}_bold.nii.gz"
            # A run that was taken out of the raw dataset with its events stays out.
            events = inherited(folder.parent, raw, "events.tsv")
            if events and (not present or events[-1].parent == raw.parent):
                absent.append(raw)
    return absent


def is_selected(entities: Entities, selection: Selection) -> bool:
    """By the file's name. pybids reads the whole path, where a folder above the dataset can pass for an entity."""
    wanted = {"task": labels(selection.task, "task"), "ses": labels(selection.session_label, "ses")}
    return all(not values or entities.get(key) in values for key, values in wanted.items())


def unmatched_labels(found: Sequence[Entities], selection: Selection, root: Path) -> Failures:
    """A failure for each task or session that was asked for, and that none of the selected files has."""
    wanted = {"task": labels(selection.task, "task"), "ses": labels(selection.session_label, "ses")}
    lacking = [
        f"{key}-{label}"
        for key in wanted
        for label in wanted[key]
        if all(each.get(key) != label for each in found)
    ]
    return [NothingSelectedError(f"{root}: no selected run has {name}") for name in lacking]


def _run(root: Path, paths: list[Path], anatomies: list[Path]) -> Run:
    if len({comparable(parse_entities(path)).get("echo") for path in paths}) < len(paths):
        raise InvalidBidsError(f"{paths[0].parent}: {listed(path.name for path in paths)} are the same run")
    entities = without(parse_entities(paths[0]), "echo", "part")
    events = inherited(root, paths[0], "events.tsv")
    subject = root / paths[0].relative_to(root).parts[0]
    same_visit = [path for path in anatomies if parse_entities(path).get("ses") == entities.get("ses")]
    return Run(
        entities=entities,
        echoes=tuple(ImageFile(path, inherited(root, path, "bold.json")) for path in paths),
        events=events[-1] if events else None,
        anatomy=next(iter(same_visit or anatomies), None),
        t1w_candidates=tuple(anatomies),
        other_anatomies=tuple(visible([*subject.glob("anat/*.nii*"), *subject.glob("ses-*/anat/*.nii*")])),
    )


def _images(folder: Path, selection: Selection) -> list[list[Path]]:
    """BOLD and T1w. pybids takes half a second to import, so it serves only for a file of its filters."""
    if selection.bids_filter_file is None:
        return [
            [
                path
                for within in ("", "ses-*/")
                for ending in _NIFTI
                for path in folder.glob(within + name + ending)
            ]
            for name in ("func/*_bold", "anat/*_T1w")
        ]
    filters, layout = _filters(selection.bids_filter_file), _layout(folder)
    return [
        _query(layout, folder, {"suffix": suffix, **filters.get(suffix.lower(), {})}, selection)
        for suffix in ("bold", "T1w")
    ]


def _layout(folder: Path) -> Any:
    """Sidecars are not indexed: pybids stops at a byte-order mark, or at a file that is not fetched yet."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Its reading of dataset_description.json is strict too, so the layout starts at the subject.
        return BIDSLayout(folder.resolve(), validate=False, indexer=indexer)


def _query(layout: Any, folder: Path, query: dict[str, Any], selection: Selection) -> list[Path]:
    known = set(layout.config["bids"].entities)
    if unknown := set(query) - known:
        raise UsageError(f"{selection.bids_filter_file}: {listed(sorted(unknown))} is no BIDS entity")
    try:
        found = layout.get(**{"extension": _NIFTI, **query}, return_type="filename", invalid_filters="allow")
    except (ValueError, TypeError) as error:
        raise UsageError(f"{selection.bids_filter_file}: {error}") from None
    return [folder / Path(each).relative_to(folder.resolve()) for each in found]


def _filters(path: Path) -> dict[str, dict[str, Any]]:
    """As in fMRIPrep: null asks that an entity be absent, and "*" that it be present."""
    from bids.layout import Query

    filters = {key.lower(): value for key, value in read_json(path).items()}
    if not {"bold", "t1w"} & set(filters) or not all(isinstance(each, dict) for each in filters.values()):
        raise UsageError(f'{path}: a filter file looks like {{"bold": {{"run": 1}}}}')

    if others := sorted(set(filters) - {"bold", "t1w"}):
        warn("unused_setting", f"{path}: its filters for {listed(others)} have no use, and are ignored.")

    def convert(value: Any) -> Any:
        if isinstance(value, list):
            return [convert(each) for each in value]
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    return {kind: {key: convert(value) for key, value in each.items()} for kind, each in filters.items()}
