import json

import numpy as np
import pytest

from bayesbold.config.schema import Config
from bayesbold.dataset.fieldmaps import find_fieldmap
from bayesbold.dataset.index import find_runs
from bayesbold.demo.simulation import RADII_MM, centred_grid, true_effect
from bayesbold.design.hrf import Hrf
from bayesbold.notices import collect_notices
from bayesbold.preprocess.distortion import estimate_distortion
from bayesbold.preprocess.reference import make_reference
from bayesbold.preprocess.rigid import rigid_matrix
from bayesbold.space.warp import world_points
from bayesbold.workflow.participant.level import plan_subject
from benchmarks.distortion import compare_fields
from tests.support.datasets import BLOCKS, STEM, VOLUMES, save, truth
from tests.support.datasets import textured_head as head
from tests.support.fieldmaps import LAS, RAS, READOUT, Scanner, opposite, true_field
from tests.support.tools import validate

DIRECTIONS = ("i", "i-", "j", "j-", "k", "k-")
MOVED = rigid_matrix(np.array([3.0, -4, 2, 0.05, 0, -0.04]), np.zeros(3))
FAST = ("--model", "voxelwise", "--draws", "8", "--contrast", "left=left")


def still_run(study, scanner, **sidecar):
    bold = np.repeat(scanner.epi()[..., None], 4, axis=3)
    return study.add(
        bold=bold, affine=scanner.grid.affine, events="onset\tduration\n0\t2\n", **scanner.sidecar() | sidecar
    )


def misplacement(study, scanner):
    """In voxels: the most by which corrected tissue is off, in 99% of the brain."""
    run = plan_subject(study.raw, "01", Config(), None, [])[0].runs[0].run
    distortion = estimate_distortion(run, make_reference(run, scanner.grid, 0))
    points = world_points(scanner.grid)[np.linalg.norm(world_points(scanner.grid) / RADII_MM, axis=1) < 0.97]
    sign = -1 if scanner.direction.endswith("-") else 1
    assert distortion.encoding.axis == "ijk".index(scanner.direction[0])
    return np.quantile(np.abs(distortion.shifts(points) - sign * READOUT * true_field(points)), 0.99)


@pytest.mark.parametrize("kind", ["phasediff", "epi"])
@pytest.mark.parametrize("grid", [RAS, LAS], ids=["RAS", "LAS"])
@pytest.mark.parametrize("direction", DIRECTIONS)
def test_a_known_field_is_undone(study, kind, grid, direction):
    scanner = Scanner(grid, direction)
    scanner.write_fieldmap(still_run(study, scanner).raw, kind)
    assert misplacement(study, scanner) < 0.3


@pytest.mark.parametrize("kind", ["phasediff", "phases", "Hz", "rad/s", "T", "epi", "one epi"])
def test_each_kind_serves_on_another_grid_after_the_head_has_moved(study, kind):
    spacing = {"TotalReadoutTime": None, "EffectiveEchoSpacing": READOUT / (RAS.shape[1] - 1)}
    still_run(study, scanner := Scanner(RAS, "j-"), **spacing)
    pose = MOVED.copy()
    if (
        kind == "one epi"
    ):  # between a pair's halves, a move along the encoding cannot be told from a constant field
        pose[1, 3] = 0
    Scanner(LAS, "j-", pose).write_fieldmap(study.raw, kind)
    assert misplacement(study, scanner) < 0.3


def add_task(study, scanner, **sidecar):
    """The head turns halfway through."""
    response, volumes = Hrf("spm").convolve(BLOCKS["left"], 1 + 2.0 * np.arange(VOLUMES)), []
    for pose, times in zip((np.eye(4), MOVED), np.split(np.arange(VOLUMES), 2), strict=True):
        points, gain = Scanner(scanner.grid, scanner.direction, pose).tissue()
        baseline, effect = head(points) * gain, true_effect("left", points) / 100
        volumes += [scanner.image(baseline * (1 + effect * response[each]), each) for each in times]
    study.add(bold=np.stack(volumes, axis=3), affine=scanner.grid.affine, **scanner.sidecar() | sidecar)
    grid = centred_grid((60, 70, 50), 2.4)
    save(
        study.raw / "sub-01/anat/sub-01_T1w.nii.gz", head(world_points(grid)).reshape(grid.shape), grid.affine
    )


def displacement(study):
    """Of the larger sphere, in voxels."""
    near = np.linalg.norm(world_points(RAS) - (30, -8, 14), axis=1).reshape(RAS.shape) < 30
    return np.linalg.norm(
        np.subtract(
            *(np.argwhere(near & (each > 0.8)).mean(axis=0) for each in (study.map(), truth(grid=RAS)))
        )
    )


def test_activation_returns_to_its_place_in_a_head_that_moves(study):
    add_task(study, scanner := Scanner(RAS, "j"), B0FieldSource="b0")
    scanner.write_fieldmap(study.raw, "phasediff", B0FieldIdentifier="b0")
    study.analyse(*FAST, quick=())
    assert displacement(study) < 0.3
    assert "distortion" not in study.warnings()
    entry = json.loads(study.path("design.json", root=study.out).read_text())["Distortion"]
    assert entry["FitAfter"] > entry["FitBefore"]
    assert "After distortion correction" in (study.out / "sub-01.html").read_text()
    validate(study.out)
    assert study.run(*FAST, "--ignore", "fieldmaps").code == 73
    study.analyse(*FAST, "--ignore", "fieldmaps", "--overwrite")
    assert displacement(study) > 2


def test_a_wrong_sign_is_told(study):
    add_task(study, scanner := Scanner(RAS, "j"), PhaseEncodingDirection=opposite("j"))
    scanner.write_fieldmap(study.raw, "Hz")
    said = study.analyse(*FAST).err
    assert "distortion correction worsens the fit to the T1w image" in said
    assert "or use --ignore fieldmaps" in said
    worsened = displacement(study)
    assert "worsens" not in study.analyse(*FAST, "--ignore", "fieldmaps", "--overwrite").err
    assert displacement(study) < 0.8 * worsened


@pytest.mark.parametrize(
    ("kind", "file", "change", "message"),
    [
        (
            "Hz",
            f"func/{STEM}_bold",
            {"PhaseEncodingDirection": None},
            "no sidecar gives its PhaseEncodingDirection",
        ),
        ("Hz", f"func/{STEM}_bold", {"PhaseEncodingDirection": "AP"}, "its PhaseEncodingDirection is 'AP'"),
        ("Hz", f"func/{STEM}_bold", {"TotalReadoutTime": None}, "no sidecar gives its TotalReadoutTime"),
        ("Hz", f"func/{STEM}_bold", {"TotalReadoutTime": 40}, "its TotalReadoutTime is 40"),
        ("Hz", "fmap/sub-01_fieldmap", {"Units": None}, "its Units are None"),
        ("phasediff", "fmap/sub-01_phasediff", {"EchoTime2": None}, "no sidecar gives its EchoTime2"),
        ("one epi", "fmap/sub-01_dir-B_epi", {"PhaseEncodingDirection": "j"}, "no image that is linked"),
    ],
)
def test_nothing_is_guessed(study, kind, file, change, message):
    scanner = Scanner(RAS, "j")
    scanner.write_fieldmap(still_run(study, scanner).raw, kind)
    path = study.raw / f"sub-01/{file}.json"
    path.write_text(
        json.dumps({k: v for k, v in (json.loads(path.read_text()) | change).items() if v is not None})
    )
    error = study.run().error
    assert f"{file}.nii.gz: {message}" in error
    assert "--ignore fieldmaps" in error


def test_a_run_takes_its_own_field_map_and_an_unlinked_one_is_named(study):
    for session in "ab":
        study.add(f"sub-01_ses-{session}_task-hands", B0FieldSource="b0")
        path = save(
            study.raw / f"sub-01/ses-{session}/fmap/sub-01_ses-{session}_fieldmap.nii", np.ones((2, 2, 2))
        )
        path.with_suffix(".json").write_text('{"B0FieldIdentifier": ["b0"]}')
    study.add("sub-01_ses-c_task-hands")
    with collect_notices() as warnings:
        *linked, unlinked = (
            find_fieldmap(study.raw, run) for run in find_runs(study.raw, "01", Config().selection)
        )
    assert [each.images[0].path.parts[-3] for each in linked] == ["ses-a", "ses-b"]
    assert unlinked is None
    assert [notice.text for notice in warnings] == [
        "sub-01_ses-c_task-hands: no field map names it in IntendedFor, so distortion is not corrected."
    ]


def test_the_two_fields_of_a_real_head_agree_and_each_improves_the_fit(real_data):
    correlation, rms_voxels, fits = compare_fields()
    assert correlation > 0.8
    assert rms_voxels < 0.3
    for before, after, with_opposite_sign in fits.values():
        assert with_opposite_sign < before < after
