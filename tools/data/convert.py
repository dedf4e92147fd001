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
from bayesbold.derivatives.files import tsv_bytes
from bayesbold.preprocess.mask import brain_mask
from bayesbold.space.volume_images import nifti_image
from bayesbold.space.warp import box_around, coarsened, corners, resample
from tools.data.sources import run

ACQUISITION_KEYS = (
    *("RepetitionTime", "EchoTime", "SliceTiming", "FlipAngle", "PhaseEncodingDirection", "TotalReadoutTime"),
    *("EchoTime1", "EchoTime2", "MagneticFieldStrength", "Manufacturer", "ManufacturersModelName"),
)


def from_dicom(folder, ending=""):
    """The stored values, their affine, and the acquisition's parameters. Nothing about the person is kept."""
    with tempfile.TemporaryDirectory() as scratch:
        dcm2niix = Path(sys.executable).with_name("dcm2niix")
        run(dcm2niix, "-g", "i", "-z", "n", "-f", "image", "-o", scratch, folder)
        image = nib.load(Path(scratch, f"image{ending}.nii"), mmap=False)
        sidecar = json.loads(Path(scratch, f"image{ending}.json").read_text())
        kept = {key: sidecar[key] for key in ACQUISITION_KEYS if key in sidecar}
        values = (
            np.asarray(image.dataobj, np.int16) if ending.endswith("ph") else image.dataobj.get_unscaled()
        )
        return values, image.affine, kept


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


def without_face(folder, values, affine):
    """The T1w series at 2 mm, cut 12 mm from the EPI's brain. That keeps the brain that the EPI's slab misses."""
    epi = Grid(values.shape[:3], affine)
    brain = Volume(1.0 * brain_mask(Volume(values.mean(axis=3), epi)), epi)
    t1w, t1w_affine, _ = from_dicom(folder)
    fine = Volume(t1w.astype(np.float32), Grid(t1w.shape, t1w_affine))
    grid = box_around(corners(fine.grid), 2.0)
    distance = ndimage.distance_transform_edt(resample(brain, grid).values < 0.5, sampling=grid.voxel_size)
    return np.rint(coarsened(fine, grid).values * (distance <= 12)).astype(np.int16), grid.affine


def write_image(stem, values, affine, sidecar=None, code=1):
    stem.parent.mkdir(parents=True, exist_ok=True)
    nifti_image(values, Grid(values.shape, affine, code)).to_filename(f"{stem}.nii.gz")
    if sidecar:
        Path(f"{stem}.json").write_text(json.dumps(sidecar, indent=2))


def decnef_perception(source, out):
    raw = source / "1.model_construction/sub-1/data/raw"
    for number in (2, 1):
        values, affine, sidecar = from_dicom(raw / f"func/run_{number}")
        events = set()  # the log's last row repeats the one before
        for row in read_rows(raw / f"logs/run_{number}.csv", ","):
            onset, end = float(row["trial_onset"]), float(row["start_wait_4_hrf"])
            events.add((onset / 1000, (end - onset) / 1000, row["concept"]))
        write_run(out, f"task-perception_run-{number:02}", values, affine, sidecar, events)
    write_image(out / "sub-01/anat/sub-01_T1w", *without_face(raw / "anat", values, affine))


def fieldmap_xa30(source, out):
    values, affine, sidecar = from_dicom(source / "In/7_func-bold_task-fa_run-1")
    write_run(out, "task-fa", values, affine, sidecar)
    write_image(
        out / "sub-01/anat/sub-01_T1w", *without_face(source / "In/5_anat-T1w_acq-tfl", values, affine)
    )
    folder, link = out / "sub-01/fmap", {"IntendedFor": ["func/sub-01_task-fa_bold.nii.gz"]}
    magnitudes = [from_dicom(source / "In/8_gre_field_mapping", f"_e{number}") for number in (1, 2)]
    for number, magnitude in enumerate(magnitudes, 1):
        write_image(folder / f"sub-01_magnitude{number}", *magnitude)
    times = {f"EchoTime{number}": each[2]["EchoTime"] for number, each in enumerate(magnitudes, 1)}
    write_image(
        folder / "sub-01_phasediff",
        *from_dicom(source / "In/9_gre_field_mapping", "_e2_ph")[:2],
        times | link,
    )
    for series, direction in ((17, "AP"), (10, "PA")):
        values, affine, sidecar = from_dicom(source / f"In/{series}_DWI_dir80_{direction}")
        write_image(folder / f"sub-01_dir-{direction}_epi", values[..., 0], affine, sidecar | link)


def group_wager(source, out):
    """Analyze files state no orientation. The affine is that of the source's own .mat object."""
    (table,) = source.rglob("X_Y_data.txt")
    affine = nib.affines.from_matvec(np.diag([-3.4375, 3.4375, 4.5]), (79.0625, -113.4375, -49.5))
    rows = read_rows(table)
    names = [f"sub-{number:02}" for number in range(1, len(rows) + 1)]
    for name, path in zip(names, sorted(table.parent.glob("older/con_*.img")), strict=True):
        values = nib.squeeze_image(nib.load(path)).get_fdata()
        write_image(out / f"{name}_contrast-reappraiseVsLook_stat-effect_statmap", values, affine, code=4)
    columns = {key: [float(row[key]) for row in rows] for key in rows[0]}
    (out / "participants.tsv").write_bytes(tsv_bytes({"participant_id": names, **columns}))


def group_pain(source, out):
    """The maps are smooth, so every second voxel keeps nearly all that they hold, in an eighth of the space."""
    for path in sorted(source.glob("tutorial/data/contrast_images/*.nii")):
        condition, _, number = path.stem.split("_")
        image = nib.load(path).slicer[::2, ::2, ::2]
        stem = out / f"sub-{number}_contrast-{condition}_stat-effect_statmap"
        write_image(stem, image.get_fdata(), image.affine, code=4)


def atlas_cerebra(source, out):
    """The source's copy lies half a millimetre off the template's grid."""
    folder = source / "cerebra_atlas_python/data/cerebra_data"
    image = nib.as_closest_canonical(nib.load(folder / "CerebrA_in_t1.mgz"))
    image = image.slicer[ndimage.find_objects(1 * (image.get_fdata() > 0))[0]]
    affine = nib.affines.from_matvec(np.eye(3), image.affine[:3, 3] + 0.5)
    write_image(
        out / "atlas-CerebrA_space-MNI152NLin2009cSym_dseg",
        image.get_fdata().astype(np.uint8),
        affine,
        code=4,
    )
    rows = read_rows(folder / "label_details.csv", ",")
    names = {
        int(row["CerebrA ID"]): f"{row['hemisphere']} {row['Label Name']}"
        for row in rows
        if row["hemisphere"]
    }
    (out / "atlas-CerebrA_dseg.tsv").write_bytes(tsv_bytes({"index": [*names], "name": [*names.values()]}))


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
