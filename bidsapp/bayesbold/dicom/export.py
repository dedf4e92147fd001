"""`bayesbold-dicom`: chooses the stored results that belong to a reference series, and writes them."""

import logging
import shutil
import tempfile
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bayesbold.dataset.anatomies import CHOOSE_ANOTHER
from bayesbold.dataset.images import read_volume
from bayesbold.dataset.index import labels
from bayesbold.dataset.runs import parse_entities, without
from bayesbold.derivatives.description import check_writable
from bayesbold.derivatives.files import writing
from bayesbold.derivatives.reading import Result, read_sections
from bayesbold.dicom.reference import SAME_IMAGE, ReferenceSeries, read_reference
from bayesbold.dicom.titles import distinct_titles
from bayesbold.dicom.writing import DISCLAIMER, Export, burned_in, segmentation
from bayesbold.errors import DataError, Failures, NothingSelectedError, OutputError, keep_going
from bayesbold.notices import Notice, show, warn
from bayesbold.space.warp import Warp, resample
from bayesbold.text import listed

log = logging.getLogger("bayesbold")
FIRST_SERIES_NUMBER = 9001
_FOLDERS = {1: "burned-in", -1: "burned-in-negative"}


@dataclass(frozen=True)
class Selection:
    """Empty lists take all; for the models, the primary one."""

    participant_label: Sequence[str] = ()
    task: Sequence[str] = ()
    contrast: Sequence[str] = ()
    model: Sequence[str] = ()


def export_dicom(
    results: Path, reference_dir: Path, out_dir: Path, selection: Selection, overwrite: bool
) -> Failures:
    """Returns the failures of single results. Whatever stops them all is raised."""
    for folder in (results, reference_dir):
        if out_dir.resolve().is_relative_to(folder.resolve()):
            raise OutputError(
                f"{out_dir}: the export holds patient details, so it needs a folder outside {folder}"
            )
    check_writable(out_dir)
    selected, failures = _selected(results, selection), Failures()
    # pydicom's warnings quote attributes, and a job's log is no place for a patient's name.
    with warnings.catch_warnings(action="ignore"):
        reference = read_reference(reference_dir)
        matching = _matching(selected, reference, reference_dir)
        titles = distinct_titles([_entities(result) for result in matching])
        for number, (result, title) in enumerate(zip(matching, titles, strict=True)):
            with keep_going(failures):
                _write(result, title, reference, out_dir, FIRST_SERIES_NUMBER + 2 * number, overwrite)
    log.warning("%s", DISCLAIMER)
    return failures


def _selected(folder: Path, selection: Selection) -> list[Result]:
    found = [each for section in read_sections(folder, "sub-*/**/*") for each in section.models]
    if not found:
        raise NothingSelectedError(f"{folder}: it holds no subject's results")
    wanted = {
        "subject": labels([*selection.participant_label], "sub"),
        "task": labels([*selection.task], "task"),
        "contrast": selection.contrast,
        "model": selection.model,
    }
    for kind, names in wanted.items():
        present = [_facts(each)[kind] for each in found]
        if absent := [name for name in names if name not in present]:
            raise NothingSelectedError(
                f"{folder}: it has no {kind} {listed(absent)}, only {listed(dict.fromkeys(present))}"
            )
        found = [each for each, name in zip(found, present, strict=True) if name in names or not names]
    found = found if selection.model else [each for each in found if each.sidecar.primary] or found
    if not (placed := [each for each in found if each.preparation.sidecar.to_t1w]):
        raise DataError(
            f"{folder}: no result there is registered rigidly to a T1w image; run the participant level of this "
            "version with a T1w image, in native or T1w space"
        )
    return placed


def _facts(result: Result) -> dict[str, str]:
    entities = parse_entities(result.path("decision"))
    return {
        "subject": entities["sub"],
        "task": entities["task"],
        "contrast": result.sidecar.contrast.name,
        "model": result.model,
    }


def _entities(result: Result) -> dict[str, str]:
    entities = without(parse_entities(result.path("decision")), "sub", "stat", "desc")
    return entities | {"contrast": result.sidecar.contrast.name, "model": result.model}


def _matching(results: Sequence[Result], reference: ReferenceSeries, name: Path) -> list[Result]:
    shared = {each.preparation.name: each.preparation for each in results}
    likeness = {
        key: reference.likeness(each.volume(each.sidecar.underlay), np.array(each.sidecar.to_t1w))
        for key, each in shared.items()
    }
    if not (found := [each for each in results if likeness[each.preparation.name] >= SAME_IMAGE]):
        best = max(likeness, key=likeness.__getitem__)
        used = [source.rpartition("/")[2] for source in shared[best].sidecar.sources if "_T1w.nii" in source]
        raise DataError(
            f"{name}: it is not the T1w image that was used; its fine detail correlates at {likeness[best]:.3f} with "
            f"that of {listed(used) or best}, and {SAME_IMAGE} is needed. Export on that image's series; or run the "
            f"analysis again on this one: {CHOOSE_ANOTHER}"
        )
    if len(subjects := {_facts(each)["subject"] for each in found}) > 1:
        raise DataError(
            f"{name}: it fits the subjects {listed(sorted(subjects))}; choose one with --participant-label"
        )
    for key in (
        key for key in shared if likeness[key] < SAME_IMAGE and parse_entities(Path(key))["sub"] in subjects
    ):
        warn("not_exported", f"{key} was registered to another T1w image, and is not exported.")
    return found


def _write(
    result: Result, title: str, reference: ReferenceSeries, out_dir: Path, number: int, overwrite: bool
) -> None:
    """A result's folder gets its name only once it is whole."""
    path = result.path("decision")
    folder = out_dir / path.name.removesuffix("_statmap.nii.gz").replace("_stat-decision", "")
    if result.is_stale:
        raise DataError(
            f"{path}: it comes from an earlier run than its registration; fit it again with --overwrite"
        )
    if folder.exists() and not overwrite:
        raise OutputError(f"{folder}: it exists; use --overwrite to replace it")
    from_t1w = Warp(np.linalg.inv(np.array(result.preparation.sidecar.to_t1w)))
    marks = resample(read_volume(path), reference.volume.grid, from_t1w, order=0).values.astype(np.int8)
    show(Notice(stored.code, stored.text, stored.severity) for stored in result.notices)
    if not marks.any():
        warn(
            "not_exported",
            f"{folder.name} has no significant voxel, and is not exported: a blank series would pass for "
            "no activation.",
        )
        return
    if not (marks > 0).any():
        warn(
            "not_exported",
            f"{folder.name} has only negative effects, so it gets no series {_FOLDERS[1]}, which would be blank. "
            f"{_FOLDERS[-1]} and the Segmentation show them.",
        )
    assert result.sidecar.decision is not None
    comments = " ".join(
        [f"{folder.name.partition('_')[2]}.", *result.warnings, result.sidecar.decision.description]
    )
    export = Export(marks, title, result.sign_names, comments, number)
    try:
        segments = segmentation(reference, export)
        burned = {
            name: list(burned_in(reference, export, sign))
            for sign, name in _FOLDERS.items()
            if (marks == sign).any()
        }
    except (AttributeError, KeyError, TypeError, ValueError) as error:
        raise DataError(f"{folder}: the reference series lacks what DICOM needs for it ({error})") from None
    with writing(folder):
        out_dir.mkdir(parents=True, exist_ok=True)
        with tempfile.TemporaryDirectory(prefix=".", dir=out_dir) as scratch:
            whole = Path(scratch, "export")
            whole.mkdir()
            (whole / "segmentation.dcm").write_bytes(segments)
            for name, slices in burned.items():
                (whole / name).mkdir()
                for index, content in enumerate(slices, 1):
                    (whole / name / f"{index:04}.dcm").write_bytes(content)
            if folder.exists():
                shutil.rmtree(folder)
            whole.rename(folder)
    log.info("exported %s", folder)
