"""Stores a small study as the installed version writes it: python -m tests.release.freeze

Run it once, on the commit that is released, after putting `commands.json` and `configs/` into
`tests/release/<version>/`. What it writes is never edited.
"""

import json
import lzma
import shlex
import shutil
import tarfile
import tempfile
from contextlib import chdir
from pathlib import Path

import nibabel as nib
import numpy as np

from bayesbold import __version__
from bayesbold.config.schema import Config
from bayesbold.demo.simulation import alternating_blocks, centred_grid
from tests.support.datasets import (
    Study,
    command,
    events_text,
    group_command,
    map_command,
    save,
    simulate,
    truth,
)
from tests.support.fmriprep import add_preprocessed
from tests.support.surfaces import COUNT, SurfaceStudy, patch, save_gifti

GRID = centred_grid((11, 13, 8), 12.0)
VOLUMES = 44
NEUTRAL_ROOT = "/study"


def run_line(line, *more):
    program, *arguments = shlex.split(line)
    if program == "bayesbold-map":
        return map_command(*arguments, *more)
    if program == "bayesbold-group":
        return group_command(*arguments, *more)
    return command(*arguments, "--skip-bids-validation", *more)


def write_inputs(folder):
    study, blocks, rng = Study(folder), alternating_blocks(2.0 * VOLUMES), np.random.default_rng(0)
    stems = [
        "sub-01_task-hands_run-1",
        "sub-01_task-hands_run-2",
        *(f"sub-0{n}_task-hands" for n in range(2, 7)),
    ]
    for seed, stem in enumerate(stems):
        bold = np.rint(simulate(seed, GRID, blocks, VOLUMES))
        bold *= bold.mean(axis=3, keepdims=True) > 50
        study.add(stem, bold, events_text(blocks), GRID.affine)
        add_preprocessed(study, stem, bold, affine=GRID.affine)
    ages = "".join(f"sub-0{number}\t{20 + number**2}\n" for number in range(1, 7))
    (study.raw / "participants.tsv").write_text("participant_id\tage\n" + ages)
    brain = bold[..., 0] > 400
    images = {
        "mask": brain,
        "lesion": np.roll(truth(grid=GRID) > 1.5, 3, axis=1),
        "atlas": brain * (1 + (np.indices(GRID.shape)[0] > 5)),
        "zstat": brain * (rng.normal(size=GRID.shape) + 5 * truth(grid=GRID)),
        "zstat2": brain * (rng.normal(size=GRID.shape) + 5 * truth(grid=GRID)),
    }
    for number in range(1, 7):
        images[f"sub-0{number}_con"] = brain * (rng.normal(size=GRID.shape) + 3 * truth(grid=GRID))
    for name, values in images.items():
        save(folder / f"{name}.nii.gz", values, GRID.affine)
    assert nib.load(folder / "lesion.nii.gz").get_fdata().any()


def write_surfaces(folder):
    made = SurfaceStudy(Study(folder / "cortex"))
    for number in range(1, 5):
        made.add_meshes("_space-fsLR", f"sub-0{number}").add_cifti(f"sub-0{number}_task-hands", number)
    # Coarse values keep the archive small.
    for path in made.root.rglob("*.dtseries.nii"):
        image = nib.load(path, mmap=False)
        coarse = 8 * np.rint(image.get_fdata(dtype=np.float32) / 8)
        nib.Cifti2Image(coarse, image.header).to_filename(path)
    z = 5 * patch("L") + np.random.default_rng(0).normal(size=COUNT)
    save_gifti(folder / "hemi-L_zstat.func.gii", z)


def anonymous(entry):
    entry.uid = entry.gid = entry.mtime = 0
    entry.uname = entry.gname = ""
    return entry


def freeze(release):
    every_key = Config(sampler={"draws": 16}).model_dump(mode="json")
    (release / "configs/every_key.json").write_text(json.dumps(every_key, indent=2) + "\n")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        folder = Path(scratch).resolve()
        write_inputs(folder)
        write_surfaces(folder)
        shutil.copytree(release / "configs", "configs")
        for line in json.loads((release / "commands.json").read_text()).values():
            outcome = run_line(line, "--no-report")
            assert outcome.code == 0, outcome.err
        shutil.rmtree("configs")
        for path in folder.rglob("*.json"):
            if str(folder) in (text := path.read_text()):
                path.write_text(text.replace(str(folder), NEUTRAL_ROOT))
        with tarfile.open(release / "study.tar.xz", "w:xz", preset=9 | lzma.PRESET_EXTREME) as archive:
            for path in sorted(folder.iterdir()):
                archive.add(path, path.name, filter=anonymous)


if __name__ == "__main__":
    freeze(Path(__file__).resolve().parent / __version__)
