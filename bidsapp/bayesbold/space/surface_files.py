"""Finds the meshes, the mask of the medial wall and an atlas for data on a surface.

The user's meshes come first, then the subject's own, then FreeSurfer's folder, and then TemplateFlow.
"""

import contextlib
import functools
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from bayesbold.dataset import annex
from bayesbold.dataset.fmriprep import in_anat_folders
from bayesbold.dataset.runs import Run, parse_entities, visible
from bayesbold.dataset.surfaces.grayordinates import Grayordinates
from bayesbold.dataset.surfaces.meshes import SurfaceFiles, mesh_header
from bayesbold.dataset.surfaces.names import FSAVERAGE_DENSITIES, FSNATIVE, HEMISPHERES, for_hemisphere
from bayesbold.errors import DataError, MissingInputError, UsageError
from bayesbold.in_memory import File
from bayesbold.space.templates import forget_if_broken, is_whole, templateflow_home
from bayesbold.text import listed

_TEMPLATE_MESHES = {
    ("fsaverage", 2562): "3k",
    ("fsaverage", 10242): "10k",
    ("fsaverage", 40962): "41k",
    ("fsaverage", 163842): "164k",
    ("fsLR", 32492): "32k",
}
"""TemplateFlow's name for a mesh's density, by its number of vertices."""
_FREESURFER_SIDES = {"L": "lh", "R": "rh"}


@dataclass(frozen=True)
class SurfaceSource:
    """What is known of where some data on a surface come from."""

    name: object
    """For messages."""
    layout: Grayordinates
    space: str = ""
    own_files: Sequence[Path] = ()
    """The subject's GIFTI files from fMRIPrep's anat folders."""
    freesurfer: Path | None = None
    """FreeSurfer's folder of the subject or template."""
    root: Path | None = None
    """The dataset of those files, which may keep them in an annex."""


def source_of_run(run: Run, layout: Grayordinates, derivatives: Path) -> SurfaceSource:
    """For a run of fMRIPrep. Up to version 20.2, FreeSurfer's folder lies beside fMRIPrep's."""
    assert run.preprocessed is not None
    space = run.preprocessed.space.get("space", "")
    subject = f"sub-{run.entities['sub']}"
    name = subject if space == FSNATIVE else space
    folders = [derivatives / "sourcedata" / "freesurfer" / name, derivatives.parent / "freesurfer" / name]
    freesurfer = next((folder for folder in folders if folder.is_dir()), None)
    own_files = in_anat_folders(derivatives / subject, run, "*.gii")
    return SurfaceSource(run.path, layout, space, own_files, freesurfer, derivatives)


def source_of_map(path: File, layout: Grayordinates) -> SurfaceSource:
    """For a map that the user names. Only its name can tell its space, and CIFTI's standard one is fsLR."""
    space = parse_entities(path).get("space", "fsLR" if layout.brain_models else "")
    return SurfaceSource(path, layout, space)


def find_surface_files(source: SurfaceSource, given: Sequence[File] = ()) -> SurfaceFiles:
    """Refuse a mesh that is missing, or that has another number of vertices than the data."""
    of_user = _by_hemisphere(given)
    meshes = {}
    for hemisphere, count in source.layout.vertex_counts.items():
        if given and hemisphere not in of_user:
            raise UsageError(
                f"--mesh {listed(given)}: {source.name} needs a {HEMISPHERES[hemisphere]} mesh too"
            )
        meshes[hemisphere] = paths = (
            (of_user[hemisphere],) if given else next(_meshes(source, hemisphere), ())
        )
        if not paths:
            raise MissingInputError(_no_mesh(source, hemisphere))
        for path in _fetched(source, paths):
            if (found := mesh_header(path)[1]) != count:
                raise DataError(
                    f"{path}: the mesh has {found:,} vertices, but {source.name} has {count:,} in the "
                    f"{HEMISPHERES[hemisphere]} hemisphere; name the mesh of the data's own space with --mesh"
                )
    masks = [] if source.layout.brain_models else [next(_cortex_masks(source, side), None) for side in meshes]
    atlases = [next(_atlases(source, side), None) for side in meshes]
    return SurfaceFiles(meshes, _fetched(source, _if_all(masks)), _fetched(source, _if_all(atlases)))


def _by_hemisphere(given: Sequence[File]) -> dict[str, File]:
    """One hemisphere's file stands for the other's too, if that lies beside it under the same name."""
    meshes = {mesh_header(path)[0]: path for path in given}
    if len(meshes) < len(given):
        raise UsageError(f"--mesh {listed(given)}: both are of one hemisphere")
    if len(given) == 1 and isinstance(given[0], Path):
        (other,) = set(HEMISPHERES) - set(meshes)
        beside = for_hemisphere(given[0], other)
        if beside != given[0] and beside.exists():
            meshes[other] = beside
    return meshes


def _no_mesh(source: SurfaceSource, hemisphere: str) -> str:
    places = []
    if source.root:
        space = "" if source.space == FSNATIVE else f"_space-{source.space}"
        places.append(f" as anat/*_hemi-{hemisphere}{space}*_midthickness.surf.gii in {source.root}")
    if source.space not in ("", FSNATIVE):
        places.append(f" for {source.space} in TemplateFlow ({templateflow_home()})")
    vertices = f"{source.layout.vertex_counts[hemisphere]:,} {HEMISPHERES[hemisphere]} vertices"
    return f"{source.name}: no mesh of its {vertices} was found{', or'.join(places)}; name the meshes with --mesh"


def _if_all(paths: Sequence[Path | None]) -> tuple[Path, ...]:
    return tuple(filter(None, paths)) if all(paths) else ()


def _fetched(source: SurfaceSource, paths: tuple[File, ...]) -> tuple[File, ...]:
    if source.root:
        on_disk = (path for path in paths if isinstance(path, Path))
        annex.fetch(source.root, [path for path in on_disk if path.is_relative_to(source.root)])
    return paths


def _meshes(source: SurfaceSource, hemisphere: str) -> Iterator[tuple[Path, ...]]:
    for path in _own(source, hemisphere, "_midthickness.surf.gii"):
        yield (path,)
    # FreeSurfer's coordinates are the T1w image's only for a template, so a subject's own are not taken from there.
    if source.space in FSAVERAGE_DENSITIES:
        pair = [_of_freesurfer(source, "surf", hemisphere, kind) for kind in ("white", "pial")]
        if all(pair):
            yield _if_all(pair)
    kinds = ["midthickness"] if source.space == "fsLR" else ["white", "pial"]
    if paths := _if_all([_of_template(source, hemisphere, f"_{kind}.surf.gii") for kind in kinds]):
        yield paths


def _cortex_masks(source: SurfaceSource, hemisphere: str) -> Iterator[Path]:
    yield from _own(source, hemisphere, "_desc-cortex_mask.label.gii")
    yield from filter(None, [_of_freesurfer(source, "label", hemisphere, "cortex.label")])
    yield from filter(None, [_of_template(source, hemisphere, "_desc-nomedialwall_dparc.label.gii")])
    yield from _atlases(source, hemisphere)


def _atlases(source: SurfaceSource, hemisphere: str) -> Iterator[Path]:
    """Desikan and Killiany's, which has no region on the medial wall."""
    yield from filter(None, [_of_freesurfer(source, "label", hemisphere, "aparc.annot")])
    for ending in ("_seg-aparc_dseg.label.gii", "_seg-aparc_desc-curated_dseg.label.gii"):
        yield from filter(None, [_of_template(source, hemisphere, ending)])


def _own(source: SurfaceSource, hemisphere: str, ending: str) -> list[Path]:
    """fMRIPrep names no space for the subject's own mesh. A CIFTI run's `den-91k` has the meshes of `den-32k`."""
    spaces = ("", FSNATIVE) if source.space == FSNATIVE else (source.space,)
    found = [
        path
        for path in source.own_files
        if path.name.endswith(ending)
        and parse_entities(path).get("hemi") == hemisphere
        and parse_entities(path).get("space", "") in spaces
    ]
    thousands = source.layout.vertex_counts[hemisphere] / 1000

    def has_density(path: Path) -> bool:
        density = parse_entities(path).get("den", "").removesuffix("k")
        return not density.isdecimal() or abs(int(density) - thousands) < 1

    return list(filter(has_density, found))


def _of_freesurfer(source: SurfaceSource, folder: str, hemisphere: str, kind: str) -> Path | None:
    if source.freesurfer is None:
        return None
    path = source.freesurfer / folder / f"{_FREESURFER_SIDES[hemisphere]}.{kind}"
    return path if path.is_file() else None


def _of_template(source: SurfaceSource, hemisphere: str, ending: str) -> Path | None:
    """The data must name their space: fsaverage and fsLR have meshes with the same number of vertices."""
    count = source.layout.vertex_counts[hemisphere]
    template = "fsaverage" if source.space.startswith("fsaverage") else source.space
    density = _TEMPLATE_MESHES.get((template, count))
    return _from_templateflow(templateflow_home(), template, density, hemisphere, ending) if density else None


@functools.cache
def _from_templateflow(home: Path, template: str, density: str, hemisphere: str, ending: str) -> Path | None:
    def listed_file() -> Path | None:
        wanted = {"hemi": hemisphere, "den": density}.items()
        paths = visible(home.glob(f"tpl-{template}/*{ending}"))
        return next((path for path in paths if wanted <= parse_entities(path).items()), None)

    path = listed_file()
    if path is None or not is_whole(path):
        # With no network or no writable home, the client raises errors of many kinds.
        with contextlib.suppress(Exception):
            annex.install(home, [home / f"tpl-{template}"])
            from templateflow import api

            api.templates()  # it lists the files, as empty ones, on its first use
            if path := listed_file():
                annex.fetch(home, [path])
                forget_if_broken(path)
                entities = {
                    "hemi": hemisphere,
                    "density": density,
                    "atlas": parse_entities(path).get("atlas"),
                }
                api.get(
                    template,
                    suffix=ending.rpartition("_")[2].partition(".")[0],
                    desc=parse_entities(path).get("desc"),
                    **entities,
                )
    return path if path and is_whole(path) else None
