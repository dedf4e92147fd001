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
from bayesbold.dataset.surfaces.names import FSAVERAGE_DENSITIES, is_surface_space, pair_hemispheres
from bayesbold.errors import MissingInputError, UsageError
from bayesbold.text import listed, read_json

SPACE_KEYS = ("space", "cohort", "res", "den")
VOLUME_RUNS = "*_desc-preproc_bold.nii*"
SURFACE_RUNS = {"cifti": "*_bold.dtseries.nii", "gifti": "*_bold.func.gii"}
"""By format. The first is preferred, since it has the subcortex and leaves out the medial wall."""


def preprocessed_run(run: Run, root: Path, space: str, surface_format: str = "auto") -> Run:
    """The run with fMRIPrep's BOLD, mask, confounds and anatomy, in the chosen space."""
    subject = root / f"sub-{run.entities['sub']}"
    if not root.is_dir():
        raise MissingInputError(f"{root}: no such folder")
    folder = subject / (f"ses-{run.entities['ses']}" if "ses" in run.entities else "") / "func"
    confounds = [
        *_of_run(run, folder, "*_desc-confounds_timeseries.tsv"),
        *_of_run(run, folder, "*_desc-confounds_regressors.tsv"),
    ]
    variants = {_space_name(_space_of(path)): path for path in _of_run(run, folder, VOLUME_RUNS)}
    if is_surface_space(space) or not variants:
        paths = _surface_paths(run, folder, space, surface_format)
        return replace(
            run,
            echoes=(ImageFile(paths[0], inherited(root, paths[0], "bold.json")),),
            anatomy=None,
            preprocessed=Preprocessed(
                space=_space_of(paths[0]),
                mask=None,
                confounds=next(iter(confounds), None),
                grey_matter=None,
                native_t1w=_anatomical(subject, run, {"space": "T1w"}, "*_desc-preproc_T1w.nii*"),
                surface_paths=paths,
            ),
        )
    bold = variants[_choose_space(space, list(variants), run)]
    where = _space_of(bold)
    masks = [path for path in _of_run(run, folder, "*_desc-brain_mask.nii*") if _space_of(path) == where]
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


def other_pipeline(root: Path) -> str | None:
    """The program that made the derivatives, if their description names one and that is not fMRIPrep."""
    description = root / "dataset_description.json"
    makers = read_json(description).get("GeneratedBy") if description.is_file() else None
    if not isinstance(makers, list):
        return None
    names = [str(maker.get("Name", "")) for maker in makers if isinstance(maker, dict)]
    return None if not names or any("fmriprep" in name.lower() for name in names) else names[0]


def _surface_paths(run: Run, folder: Path, space: str, surface_format: str) -> tuple[Path, ...]:
    """The run's CIFTI file in that space, or else its GIFTI files."""
    by_format = {kind: _surface_variants(run, folder, pattern) for kind, pattern in SURFACE_RUNS.items()}
    present = list(dict.fromkeys(name for variants in by_format.values() for name in variants))
    if not present:
        kind = "GIFTI or CIFTI run" if is_surface_space(space) else "desc-preproc_bold image"
        raise MissingInputError(f"{folder}: it has no {kind} for {run.name}")
    # fMRIPrep takes fsaverage:den-10k, and calls the result fsaverage5.
    aliases = {f"fsaverage:den-{density}": name for name, density in FSAVERAGE_DENSITIES.items()}
    names = [space, aliases.get(space)]
    for kind, variants in by_format.items():
        matching = [name for name in variants if name in names or name.startswith(f"{space}:")]
        if surface_format in ("auto", kind) and matching:
            return variants[matching[0] if len(matching) == 1 else _choose_space(space, matching, run)]
    absent = f"there is no {surface_format.upper()} run in {space}; " * (surface_format != "auto")
    raise UsageError(f"{run.name}: {absent}choose one of fMRIPrep's surfaces with --space: {listed(present)}")


def _surface_variants(run: Run, folder: Path, pattern: str) -> dict[str, tuple[Path, ...]]:
    """By the name of their space. Where another program has added its own `desc-`, fMRIPrep's files win."""
    pairs = pair_hemispheres(_of_run(run, folder, pattern))
    pairs.sort(key=lambda paths: "desc" not in parse_entities(paths[0]))
    return {_space_name(_space_of(paths[0])): paths for paths in pairs}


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
        if comparable(without(parse_entities(path), *SPACE_KEYS, "hemi", "desc", "part", "echo")) == wanted
        and parse_entities(path).get("part", "mag") == "mag"
    ]

    def variant(path: Path) -> tuple[str, str | None]:
        return _space_name(_space_of(path)), parse_entities(path).get("hemi")

    counts = Counter(map(variant, found))
    return [path for path in found if "echo" not in parse_entities(path) or counts[variant(path)] == 1]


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
    found = in_anat_folders(subject, run, pattern)
    return next((path for path in found if without(_space_of(path), "res") == wanted), None)


def _transforms(subject: Path, run: Run, where: Entities) -> dict[str, Path]:
    """Those between the T1w image and a template. Their names write a cohort as in `to-MNIInfant+2`."""
    if "space" not in where:
        return {}
    own = T1W if where["space"] in T1W_SPACES else "+".join(without(where, "res").values())
    transforms: dict[str, Path] = {}
    for path in in_anat_folders(subject, run, f"*_to-{own}_mode-image_xfm.h5"):
        transforms.setdefault(parse_entities(path).get("from", "").replace("+", ":cohort-"), path)
    return transforms


def in_anat_folders(subject: Path, run: Run, pattern: str) -> list[Path]:
    """The run's own session comes first."""
    folders = [
        subject / f"ses-{run.entities.get('ses')}" / "anat",
        subject / "anat",
        *visible(subject.glob("ses-*/anat")),
    ]
    return [path for folder in folders for path in visible(folder.glob(pattern))]
