"""Finds the selected runs of a raw dataset."""

import warnings
from collections import defaultdict
from pathlib import Path
from typing import Any

from bayesbold.config.schema import Config
from bayesbold.dataset.runs import (
    BoldFile,
    Run,
    comparable,
    inherited,
    join_entities,
    parse_entities,
    visible,
    without,
)
from bayesbold.errors import InvalidBidsError, MissingInputError, NothingSelectedError, UsageError
from bayesbold.text import listed, read_json

_NIFTI = [".nii", ".nii.gz"]


def select_subjects(root: Path, config: Config) -> list[str]:
    if not root.is_dir():
        raise MissingInputError(f"{root}: no such folder")
    description = root / "dataset_description.json"
    if not description.is_file() and not description.is_symlink():
        raise InvalidBidsError(f"{root}: not a BIDS dataset, for it has no dataset_description.json")
    present = [folder.name.removeprefix("sub-") for folder in visible(root.glob("sub-*")) if folder.is_dir()]
    if not present:
        raise NothingSelectedError(f"{root}: it has no sub-* folder")
    wanted = labels(config.participant_label, "sub")
    if absent := [label for label in wanted if label not in present]:
        raise NothingSelectedError(f"{root}: it has no subject {listed(absent)}, only {listed(present)}")
    return wanted or present


def labels(given: list[str], entity: str) -> list[str]:
    return list(dict.fromkeys(label.removeprefix(f"{entity}-") for label in given))


def find_runs(root: Path, subject: str, config: Config) -> list[Run]:
    layout, filters = _layout(root, subject), _filters(config)
    anatomies = _query(layout, {"suffix": "T1w", "datatype": "anat", **filters.get("t1w", {})}, config)
    query = {"suffix": "bold", "datatype": "func", **filters.get("bold", {})}
    chosen = {"task": labels(config.task, "task"), "session": labels(config.session_label, "ses")}
    echoes = defaultdict(list)
    for path in _query(layout, query | {key: value for key, value in chosen.items() if value}, config):
        echoes[join_entities(without(parse_entities(path), "echo", "part"))].append(path)
    return [_run(root, paths, [] if "t1w" in config.ignore else anatomies) for paths in echoes.values()]


def _run(root: Path, paths: list[Path], anatomies: list[Path]) -> Run:
    if len({comparable(parse_entities(path)).get("echo") for path in paths}) < len(paths):
        raise InvalidBidsError(f"{paths[0].parent}: {listed(path.name for path in paths)} are the same run")
    entities = without(parse_entities(paths[0]), "echo", "part")
    events = inherited(root, paths[0], "events.tsv")
    same_visit = [path for path in anatomies if parse_entities(path).get("ses") == entities.get("ses")]
    return Run(
        entities=entities,
        echoes=tuple(BoldFile(path, inherited(root, path, "bold.json")) for path in paths),
        events=events[-1] if events else None,
        anatomy=next(iter(same_visit or anatomies), None),
    )


def _layout(root: Path, subject: str) -> Any:
    """Sidecars are not indexed: pybids stops at a byte-order mark, or at a file that is not fetched yet."""
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        # Its reading of dataset_description.json is strict too, so the layout starts at the subject.
        return BIDSLayout(root / f"sub-{subject}", validate=False, indexer=indexer)


def _query(layout: Any, query: dict[str, Any], config: Config) -> list[Path]:
    known = set(layout.config["bids"].entities)
    if unknown := set(query) - known:
        raise UsageError(f"{config.bids_filter_file}: {listed(sorted(unknown))} is no BIDS entity")
    try:
        found = layout.get(**{"extension": _NIFTI, **query}, return_type="filename", invalid_filters="allow")
    except (ValueError, TypeError) as error:
        raise UsageError(f"{config.bids_filter_file}: {error}") from None
    return [path for path in visible(map(Path, found)) if parse_entities(path).get("part", "mag") == "mag"]


def _filters(config: Config) -> dict[str, dict[str, Any]]:
    """As in fMRIPrep: null asks that an entity be absent, and "*" that it be present."""
    from bids.layout import Query

    if config.bids_filter_file is None:
        return {}
    filters = {key.lower(): value for key, value in read_json(config.bids_filter_file).items()}
    if not {"bold", "t1w"} & set(filters) or not all(isinstance(each, dict) for each in filters.values()):
        raise UsageError(f'{config.bids_filter_file}: a filter file looks like {{"bold": {{"run": 1}}}}')

    def convert(value: Any) -> Any:
        if isinstance(value, list):
            return [convert(each) for each in value]
        return Query.NONE if value is None else Query.ANY if value == "*" else value

    return {kind: {key: convert(value) for key, value in each.items()} for kind, each in filters.items()}
