"""Each function turns a source's files into one dataset."""

import csv
import json
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

from bayesbold.dataset.images import Grid, Volume
from bayesbold.derivatives.files import nifti_image, tsv_bytes
from bayesbold.preprocess.mask import brain_mask
from bayesbold.space.warp import box_around, coarsened, corners, resample
from tools.data.sources import run

ACQUISITION_KEYS = (
    *("RepetitionTime", "EchoTime", "SliceTiming", "FlipAngle", "PhaseEncodingDirection", "TotalReadoutTime"),
    *("EchoTime1", "EchoTime2", "MagneticFieldStrength", "Manufacturer", "ManufacturersModelName"),
)


def from_dicom(folder):
    """The stored values, their affine, and the acquisition's parameters. Nothing about the person is kept."""
    with tempfile.TemporaryDirectory() as scratch:
        dcm2niix = Path(sys.executable).with_name("dcm2niix")
        run(dcm2niix, "-g", "i", "-z", "n", "-f", "image", "-o", scratch, folder)
        image = nib.load(Path(scratch, "image.nii"), mmap=False)
        sidecar = json.loads(Path(scratch, "image.json").read_text())
        kept = {key: sidecar[key] for key in ACQUISITION_KEYS if key in sidecar}
        return image.dataobj.get_unscaled(), image.affine, kept


def from_nifti(path):
    image = nib.load(path)
    return np.asarray(image.dataobj), image.affine


def write_run(out, entities, values, affine, sidecar, events=(), code=1):
    """`events` are rows of onset, duration and condition."""
    stem = out / "sub-01" / "func" / f"sub-01_{entities}"
    stem.parent.mkdir(parents=True, exist_ok=True)
    grid, times = Grid(values.shape[:3], affine, code), np.array([0, sidecar["RepetitionTime"]])
    nifti_image(values, grid, times).to_filename(f"{stem}_bold.nii.gz")
    task = entities.split("_")[0].removeprefix("task-")
    Path(f"{stem}_bold.json").write_text(json.dumps({"TaskName": task, **sidecar}, indent=2))
    if events:
        columns = dict(
            zip(("onset", "duration", "trial_type"), zip(*sorted(events), strict=True), strict=True)
        )
        Path(f"{stem}_events.tsv").write_bytes(tsv_bytes(columns))


def read_rows(path, delimiter="\t"):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file, delimiter=delimiter))


def read_events(path):
    return [(float(row["onset"]), float(row["duration"]), row["trial_type"]) for row in read_rows(path)]


def forrest_localizer(source, out):
    values, affine, sidecar = from_dicom(source / "dicoms")
    # The DICOM tag's value. dcm2niix can derive 1.79 s from the clock, which would end the run before its last event.
    sidecar["RepetitionTime"] = 2.0
    sidecar.pop("SliceTiming", None)
    write_run(out, "task-oneback", values, affine, sidecar, read_events(source / "events.tsv"))


def decnef_perception(source, out):
    raw = source / "1.model_construction/sub-1/data/raw"
    for number in (2, 1):
        values, affine, sidecar = from_dicom(raw / f"func/run_{number}")
        events = set()  # the log's last row repeats the one before
        for row in read_rows(raw / f"logs/run_{number}.csv", ","):
            onset, end = float(row["trial_onset"]), float(row["start_wait_4_hrf"])
            events.add((onset / 1000, (end - onset) / 1000, row["concept"]))
        write_run(out, f"task-perception_run-{number:02}", values, affine, sidecar, events)
    epi = Grid(values.shape[:3], affine)
    brain = Volume(1.0 * brain_mask(Volume(values.mean(axis=3), epi)), epi)
    t1w, t1w_affine, _ = from_dicom(raw / "anat")
    fine = Volume(t1w.astype(np.float32), Grid(t1w.shape, t1w_affine))
    grid = box_around(corners(fine.grid), 2.0)
    # Cut 12 mm from the EPI's brain. That removes the face, and keeps the brain that the EPI's slab misses.
    distance = ndimage.distance_transform_edt(resample(brain, grid).values < 0.5, sampling=grid.voxel_size)
    kept = coarsened(fine, grid).values * (distance <= 12)
    (out / "sub-01/anat").mkdir()
    nifti_image(np.rint(kept).astype(np.int16), grid).to_filename(out / "sub-01/anat/sub-01_T1w.nii.gz")


def opennft_feedback(source, out):
    values, affine, sidecar = from_dicom(source / "tests/data/third_test")
    (condition,) = json.loads((source / "tests/data/configs/NF_PSC_cont_155.json").read_text())[
        "ConditionIndex"
    ]
    seconds, skipped = (
        sidecar["RepetitionTime"],
        5,
    )  # volumes count from 1, after the nrSkipVol of its .ini file
    events = [
        ((skipped + first - 1) * seconds, (last - first + 1) * seconds, "regulate")
        for first, last in condition["OnOffsets"]
    ]
    write_run(out, "task-feedback", values, affine, sidecar, events)


def fsl_av(source, out):
    """The header has no geometry. The voxel size is that of zstat1.nii.gz, and the timing the vignette's."""
    values, _ = from_nifti(source / "inst/nifti/filtered_func_data.nii.gz")
    affine = np.array([[-4.0, 0, 0, 126], [0, 4, 0, -126], [0, 0, 6, -60], [0, 0, 0, 1]])
    blocks = {"visual": 30, "auditory": 45}
    events = [(onset, length, name) for name, length in blocks.items() for onset in range(0, 192, 2 * length)]
    write_run(out, "task-av", values, affine, {"RepetitionTime": 3.0}, events, code=2)


def haxby_1slice(source, out):
    for number in range(1, 13):
        folder = source / f"mvpa2/data/haxby2001/sub001/BOLD/task001_run{number:03}"
        image, events = from_nifti(folder / "bold_1slice.nii.gz"), read_events(folder / "bold_events.tsv")
        write_run(out, f"task-objectviewing_run-{number:02}", *image, {"RepetitionTime": 2.5}, events)


def rest_raw(source, out):
    stem = source / "rapidtide/data/examples/src/sub-HAPPYTEST"
    stated = json.loads(stem.with_suffix(".json").read_text())
    sidecar = {key: stated[key] for key in ("RepetitionTime", "SliceTiming", "EchoTime")}
    write_run(out, "task-rest", *from_nifti(stem.with_suffix(".nii.gz")), sidecar, code=2)


def multiecho_tedana(source, out):
    for number, echo_time in enumerate((0.0145, 0.0385, 0.0625), 1):
        image = from_nifti(source / f"tedana/tests/data/echo{number}.nii.gz")
        write_run(out, f"task-rest_echo-{number}", *image, {"RepetitionTime": 2.0, "EchoTime": echo_time})


def copy_of(folder):
    return lambda source, out: shutil.copytree(source / folder, out, dirs_exist_ok=True)
