"""Every model's whole command on real data, with a figure: python -m benchmarks.every_model [MODEL ...]"""

import json
import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from bayesbold.plugin import NeedsZMaps
from bayesbold.plugin.registry import installed
from benchmarks.real_data import DATA, subject_models
from benchmarks.speed import FORREST, analyse, nilearn_cost
from benchmarks.timing import hardware, print_table
from tests.support.tools import run

DECNEF, OPENNFT = "decnef_perception", "opennft_feedback"
MODELS_PER_PEER = 3
"""A machine's speed drifts, so nilearn is timed again after so many models."""
FIGURE = Path(__file__).parents[1] / "docs/models.png"


def two_resolutions(scratch):
    """decnef_perception with its second run averaged over pairs of voxels within a slice."""
    root = shutil.copytree(DATA / DECNEF, scratch / "two_resolutions", copy_function=shutil.copyfile)
    (path,) = root.rglob("*run-02_bold.nii.gz")
    image = nib.load(path)
    values = image.get_fdata(dtype=np.float32).reshape(32, 2, 32, 2, *image.shape[2:]).mean(axis=(1, 3))
    halve = np.array([[2, 0, 0, 0.5], [0, 2, 0, 0.5], [0, 0, 1, 0], [0, 0, 0, 1]])
    nib.Nifti1Image(values, image.affine @ halve, image.header).to_filename(path)
    return root


def run_model(name, scratch, nilearn):
    """By dataset: the cost, nilearn's, and the path of the first result's sidecar."""
    model = installed().get(name)
    needs, found = model.needs(model.options()), {}
    root = two_resolutions(scratch) if getattr(needs, "two_resolutions", False) else None
    for dataset in [DECNEF] if isinstance(needs, NeedsZMaps) and needs.most != 1 else [FORREST, OPENNFT]:
        cost, out = analyse(dataset, scratch, "--model", name, "--ignore", "t1w", root=root)
        found[dataset] = (
            cost,
            nilearn,
            min(out.rglob(f"*_contrast-main_stat-effect_desc-{name}_statmap.json")),
        )
    return found


def cells(cost, nilearn, path):
    sidecar = json.loads(path.read_text())
    chains, decision = sidecar["Diagnostics"], sidecar["Decision"]
    draws = f"{chains['Draws']:,}" + ("" if sidecar["Converged"] else ", not converged")
    marks = decision["Active"] + decision["Deactivated"]
    return [f"{cost.seconds / nilearn.seconds:.1f}", round(cost.megabytes), draws, f"{marks:,}"]


def draw(results):
    """For each dataset, the axial slice with the most marks of its first model. Each map has its own scale."""
    from matplotlib.figure import Figure

    tiles = [
        (dataset, name, own[dataset][2])
        for dataset in (FORREST, OPENNFT, DECNEF)
        for name, own in results.items()
        if dataset in own
    ]
    figure, heights = Figure((11, 1.85 * -(-len(tiles) // 7)), dpi=90, facecolor="black"), {}
    figure.subplots_adjust(0, 0, 1, 0.96, 0, 0.25)
    for number, (dataset, name, path) in enumerate(tiles, 1):
        stem = str(path).removesuffix(".json")
        images = (
            f"{stem}.nii.gz",
            f"{stem}.nii.gz".replace("stat-effect", "stat-decision"),
            min(path.parents[1].glob("figures/*underlay.nii.gz")),
        )
        effect, marks, underlay = (nib.as_closest_canonical(nib.load(each)).get_fdata() for each in images)
        height = heights.setdefault(dataset, (marks > 0).sum(axis=(0, 1)).argmax())
        panel, top = (
            figure.add_subplot(-(-len(tiles) // 7), 7, number),
            np.quantile(np.abs(effect[marks != 0]), 0.95) if marks.any() else 1,
        )
        panel.imshow(underlay[..., height].T, "gray", origin="lower", vmax=380)
        for sign, colours in ((1, "autumn"), (-1, "winter")):
            panel.imshow(
                np.where(marks == sign, np.abs(effect), np.nan)[..., height].T,
                colours,
                origin="lower",
                vmin=0,
                vmax=top,
            )
        panel.set_title(f"{name}\n{dataset.split('_')[0]}", color="white", size=9, pad=1)
        panel.set_axis_off()
    figure.savefig(FIGURE, metadata={"Software": None})


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        results, rows = {}, []
        run(sys.executable, "-m", "tools.rehearse", *sys.argv[1:])  # so that no row includes compiling
        for number, name in enumerate(sys.argv[1:] or subject_models()):
            if number % MODELS_PER_PEER == 0:
                nilearn = nilearn_cost(Path(folder))
                print(f"nilearn: {nilearn.seconds:.1f} s", file=sys.stderr)
            results[name] = own = run_model(name, Path(folder), nilearn)
            figures = [cell for each in own.values() for cell in cells(*each)]
            rows.append([f"`{name}`", next(iter(own)).split("_")[0], *figures, *[""] * (8 - len(figures))])
            print(*rows[-1], file=sys.stderr, flush=True)
        if not sys.argv[1:]:
            draw(results)
    columns = ["times nilearn's", "MB", "draws", "voxels"]
    print(hardware(), end="\n\n")
    print(f"The median model takes {np.median([float(row[2]) for row in rows]):.1f} times nilearn's time.\n")
    print_table(["Model", "Data", *columns, f"opennft: {columns[0]}", *columns[1:]], rows)
