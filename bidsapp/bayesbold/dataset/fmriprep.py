"""Pairs a raw run with fMRIPrep's version of it."""

from collections import Counter
from dataclasses import replace
from pathlib import Path

from bayesbold.dataset.runs import (
    NATIVE,
    T1W,
    T1W_SPACES,
    Entities,
    ImageFile,
    Preprocessed,
    Run,
    comparable,
    inherited,
    parse_entities,
    visible,
    without,
)
from bayesbold.errors import MissingInputError, UsageError
from bayesbold.text import listed

SPACE_KEYS = ("space", "cohort", "res")


def preprocessed_run(run: Run, root: Path, space: str) -> Run:
    """The run with fMRIPrep's BOLD, mask, confounds and anatomy, in the chosen space."""
    subject = root / f"sub-{run.entities['sub']}"
    if not root.is_dir():
        raise MissingInputError(f"{root}: no such folder")
    folder = subject / (f"ses-{run.entities['ses']}" if "ses" in run.entities else "") / "func"
    variants = {
        _space_name(_space_of(path)): path for path in _of_run(run, folder, "*_desc-preproc_bold.nii*")
    }
    if not variants:
        raise MissingInputError(f"{folder}: it has no desc-preproc_bold image for {run.name}")
    bold = variants[_choose_space(space, list(variants), run)]
    where = _space_of(bold)
    masks = [path for path in _of_run(run, folder, "*_desc-brain_mask.nii*") if _space_of(path) == where]
    confounds = [
        *_of_run(run, folder, "*_desc-confounds_timeseries.tsv"),
        *_of_run(run, folder, "*_desc-confounds_regressors.tsv"),
    ]
    return replace(
        run,
        echoes=(ImageFile(bold, inherited(root, bold, "bold.json")),),
        anatomy=_anatomical(subject, run, where, "*_desc-preproc_T1w.nii*"),
        preprocessed=Preprocessed(
            space=where,
            mask=next(iter(masks), None),
            confounds=next(iter(confounds), None),
            grey_matter=_anatomical(subject, run, where, "*_label-GM_probseg.nii*"),
            native_t1w=_anatomical(subject, run, {"space": "T1w"}, "*_desc-preproc_T1w.nii*"),
            transforms=_transforms(subject, run, where),
        ),
    )


def _space_of(path: Path) -> dict[str, str]:
    return {key: value for key, value in parse_entities(path).items() if key in SPACE_KEYS}


def _space_name(space: Entities) -> str:
    return ":".join([space.get("space", NATIVE), *(f"{k}-{v}" for k, v in without(space, "space").items())])


def _of_run(run: Run, folder: Path, pattern: str) -> list[Path]:
    """fMRIPrep keeps `echo` in some names. One of several echoes is left out, for the combined series is wanted."""
    wanted = comparable(run.entities)
    found = [
        path
        for path in visible(folder.glob(pattern))
        if comparable(without(parse_entities(path), *SPACE_KEYS, "desc", "part", "echo")) == wanted
        and parse_entities(path).get("part", "mag") == "mag"
    ]
    variants = Counter(_space_name(_space_of(path)) for path in found)
    return [
        path
        for path in found
        if "echo" not in parse_entities(path) or variants[_space_name(_space_of(path))] == 1
    ]


def _choose_space(asked: str, present: list[str], run: Run) -> str:
    if asked in present:
        return asked
    matching = present if asked == NATIVE else [name for name in present if name.startswith(f"{asked}:")]
    if len(matching) != 1:
        raise UsageError(f"{run.name}: choose one of fMRIPrep's spaces with --space: {listed(present)}")
    return matching[0]


def _anatomical(subject: Path, run: Run, where: Entities, pattern: str) -> Path | None:
    """fMRIPrep names no space for anatomy in the T1w's own, and has none in the BOLD's."""
    if "space" not in where:
        return None
    wanted = {} if where["space"] in T1W_SPACES else without(where, "res")
    found = _in_anat_folders(subject, run, pattern)
    return next((path for path in found if without(_space_of(path), "res") == wanted), None)


def _transforms(subject: Path, run: Run, where: Entities) -> dict[str, Path]:
    """Those between the T1w image and a template. Their names write a cohort as in `to-MNIInfant+2`."""
    if "space" not in where:
        return {}
    own = T1W if where["space"] in T1W_SPACES else "+".join(without(where, "res").values())
    transforms: dict[str, Path] = {}
    for path in _in_anat_folders(subject, run, f"*_to-{own}_mode-image_xfm.h5"):
        transforms.setdefault(parse_entities(path).get("from", "").replace("+", ":cohort-"), path)
    return transforms


def _in_anat_folders(subject: Path, run: Run, pattern: str) -> list[Path]:
    """The run's own session comes first."""
    folders = [
        subject / f"ses-{run.entities.get('ses')}" / "anat",
        subject / "anat",
        *visible(subject.glob("ses-*/anat")),
    ]
    return [path for folder in folders for path in visible(folder.glob(pattern))]
