"""Small raw datasets with known truth, and the command run on them within this process."""

import contextlib
import functools
import io
import json
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bayesbold.cli.main import group_main, main, map_main
from bayesbold.demo.simulation import SimulatedRun, alternating_blocks, centred_grid, head, true_effect
from bayesbold.derivatives.reading import read_columns
from bayesbold.space.warp import world_points

GRID = centred_grid((18, 22, 14), 7.5)
VOLUMES = 80
BLOCKS = alternating_blocks(2.0 * VOLUMES)
QUICK = ("--skip-bids-validation", "--no-report", "--nprocs", "1")
STEM = "sub-01_task-hands"


def truth(condition="left", grid=GRID):
    return true_effect(condition, world_points(grid)).reshape(grid.shape)


def texture(points):
    """The folds of the demo's head repeat, so alone they match in more than one place."""
    waves = np.random.default_rng(0).normal(0, 0.2, (3, 24))
    return 1 + 0.04 * np.cos(points @ waves + np.arange(24)).sum(axis=1)


def textured_head(points):
    return head(points) * texture(points)


def simulate(seed=0, grid=GRID, stimuli=BLOCKS, volumes=VOLUMES, motion=None, slice_times=None, noise=0.3):
    motion = np.zeros((volumes, 6)) if motion is None else motion
    slice_times = np.ones(grid.shape[2]) if slice_times is None else slice_times
    return SimulatedRun(grid, stimuli, motion, slice_times, noise).bold(np.random.default_rng(seed))


standard_bold = functools.cache(simulate)


def events_text(stimuli=BLOCKS):
    rows = sorted(
        (o, d, name)
        for name, each in stimuli.items()
        for o, d in zip(each.onsets, each.durations, strict=True)
    )
    return "onset\tduration\ttrial_type\n" + "".join(f"{o:g}\t{d:g}\t{name}\n" for o, d, name in rows)


def save(path, values, affine=GRID.affine, repetition_time=2.0):
    path.parent.mkdir(parents=True, exist_ok=True)
    image = nib.Nifti1Image(np.asarray(values, np.float32), affine)
    image.header.set_xyzt_units("mm", "sec")
    image.header["pixdim"][4] = repetition_time
    image.to_filename(path)
    return path


@dataclass
class Outcome:
    code: int
    out: str
    err: str

    @property
    def error(self):
        (line,) = [line for line in self.err.splitlines() if line.startswith("error: ")]
        return line


def command(*arguments, entry=main):
    with contextlib.redirect_stdout(io.StringIO()) as out, contextlib.redirect_stderr(io.StringIO()) as err:
        code = entry([str(each) for each in arguments])
    return Outcome(code, out.getvalue(), err.getvalue())


map_command = functools.partial(command, entry=map_main)
group_command = functools.partial(command, entry=group_main)


def differing(files, others):
    """The names of the files that are not the same in both. pytest would take minutes to compare their bytes."""
    return sorted(name for name in files | others if files.get(name) != others.get(name))


@dataclass
class Study:
    folder: Path

    def __post_init__(self):
        self.raw, self.out = self.folder / "raw", self.folder / "out"
        self.raw.mkdir(parents=True, exist_ok=True)
        (self.raw / "dataset_description.json").write_text('{"Name": "test", "BIDSVersion": "1.10.0"}')

    def path(self, ending, stem=STEM, root=None):
        parts = [part for part in stem.split("_") if part.startswith(("sub-", "ses-"))]
        return (root or self.raw).joinpath(*parts, "func", f"{stem}_{ending}")

    def add(self, stem=STEM, bold=None, events="", affine=GRID.affine, **sidecar):
        """`events=None` leaves the file out, and so does None for a key of the sidecar."""
        sidecar = {"TaskName": "hands", "RepetitionTime": 2.0} | sidecar
        save(
            self.path("bold.nii.gz", stem),
            standard_bold() if bold is None else bold,
            affine,
            sidecar["RepetitionTime"] or 2,
        )
        self.path("bold.json", stem).write_text(
            json.dumps({k: v for k, v in sidecar.items() if v is not None})
        )
        if events is not None:
            self.path("events.tsv", stem).write_text(events or events_text(), encoding="utf-8")
        return self

    def run(self, *flags, quick=QUICK, level="participant"):
        return command(self.raw, self.out, level, *quick, *flags)

    def analyse(self, *flags, **settings):
        outcome = self.run(*flags, **settings)
        assert outcome.code == 0, outcome.err
        return outcome

    def result(self, stat="effect", model="glm", contrast="left", stem=STEM, extension=".nii.gz"):
        return self.path(f"contrast-{contrast}_stat-{stat}_desc-{model}_statmap{extension}", stem, self.out)

    def map(self, *names, **more):
        return nib.load(self.result(*names, **more)).get_fdata()

    def sidecar(self, *names, **more):
        return json.loads(self.result(*names, **more, extension=".json").read_text())

    def warnings(self, **names):
        return " ".join(self.sidecar(**names)["Warnings"])

    def table(self, ending, stem=STEM):
        return read_columns(self.path(ending, stem, self.out))

    def design(self, stem=STEM):
        return {name: np.array(cells, float) for name, cells in self.table("design.tsv", stem).items()}

    def gain(self, condition="left", grid=GRID, **names):
        """The classical estimate over the truth, in the truly active voxels: 1 to within about 0.03."""
        true = truth(condition, grid)
        return self.map(**{"contrast": condition} | names)[true > 0].mean() / true[true > 0].mean()

    def files(self):
        return {
            str(path.relative_to(self.out)): path.read_bytes()
            for path in self.out.rglob("*")
            if path.is_file()
        }
