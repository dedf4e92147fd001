"""Distortion correction on fieldmap_xa30, and its time: python -m benchmarks.distortion"""

import shutil
import tempfile
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

from bayesbold.config.schema import Config
from bayesbold.dataset.fieldmaps import find_fieldmap
from bayesbold.dataset.images import grid_of, open_image, read_volume
from bayesbold.dataset.index import find_runs
from bayesbold.preprocess.coregistration import Target
from bayesbold.preprocess.distortion import estimate_distortion
from bayesbold.preprocess.reference import make_reference
from benchmarks.processes import bayesbold, fastest
from benchmarks.real_data import DATA
from benchmarks.timing import print_table

LEFT_OUT = {"phase difference": "*_epi.*", "reversed pair": "*_phasediff.*"}


def with_one_fieldmap(name, scratch):
    ignore = shutil.ignore_patterns(LEFT_OUT[name])
    return shutil.copytree(
        DATA / "fieldmap_xa30", Path(scratch, name), ignore=ignore, copy_function=shutil.copyfile
    )


def compare_fields():
    """The fields' correlation, the RMS of their shifts' difference, and each one's fits to the T1w image."""
    shifts, fits = [], {}
    for name in LEFT_OUT:
        with tempfile.TemporaryDirectory() as scratch:
            (run,) = find_runs(root := with_one_fieldmap(name, scratch), "01", Config().selection)
            raw, target = (
                make_reference(run, grid_of(open_image(run.path), name), 0),
                Target(read_volume(run.anatomy)),
            )
            found = estimate_distortion(replace(run, fieldmap=find_fieldmap(root, run)), raw)
        wrong = replace(found, encoding=replace(found.encoding, seconds=-found.encoding.seconds))
        fits[name] = [
            target.register(each.volume, each.brain)[1]
            for each in (raw, found.undone(raw), wrong.undone(raw))
        ]
        shifts.append(found.field.values[raw.brain] * found.encoding.seconds)
    # The scanner sets its frequency anew for each series, and registration takes up a constant shift.
    return np.corrcoef(shifts)[0, 1], np.std(shifts[0] - shifts[1]), fits


def seconds(name, scratch):
    """The default command without and with correction, on the run repeated to 160 volumes under made-up blocks."""
    root = with_one_fieldmap(name, scratch)
    image = nib.load(path := root / "sub-01/func/sub-01_task-fa_bold.nii.gz")
    values = np.tile(image.dataobj, 8) + np.random.default_rng(0).integers(
        0, 40, (*image.shape[:3], 160), np.int16
    )
    nib.Nifti1Image(values, image.affine, image.header).to_filename(path)
    blocks = "".join(f"{onset}\t11\tmade_up\n" for onset in range(5, 150, 27))
    (root / "task-fa_events.tsv").write_text("onset\tduration\ttrial_type\n" + blocks)
    rounds = [
        [bayesbold(root, tempfile.mkdtemp(dir=scratch), *flags) for flags in (["--ignore", "fieldmaps"], [])]
        for _ in range(2)
    ]
    return [fastest(each).seconds for each in zip(*rounds, strict=True)]


if __name__ == "__main__":
    correlation, rms, fits = compare_fields()
    print(f"The fields correlate at {correlation:.2f}, and their shifts differ by {rms:.2f} voxels RMS.\n")
    with tempfile.TemporaryDirectory() as folder:
        rows = [
            [name, *(f"{each:.3f}" for each in own), *(f"{each:.1f}" for each in seconds(name, folder))]
            for name, own in fits.items()
        ]
    print_table(
        ["Fit to the T1w image", "Uncorrected", "Corrected", "Opposite sign", "Seconds without", "With"], rows
    )
