"""The demo's maps beside the truth and the usual analysis, in figures and in a picture."""

import io
from pathlib import Path

import numpy as np

from bayesbold.arrays import Array
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Volume, read_volume
from bayesbold.demo.simulation import SPHERES, true_effect
from bayesbold.demo.smoothing import smoothed_analysis
from bayesbold.derivatives.files import write_atomically
from bayesbold.derivatives.reading import Section, read_sections
from bayesbold.first_level.task import fit_task
from bayesbold.space.grid_output import GridOutput
from bayesbold.space.warp import world_points
from bayesbold.workflow.participant.level import plan_subject

KERNELS_MM = (4, 8)
Maps = dict[str, tuple[Array, Array]]
"""By method, the effect and where it is marked."""


def compare(raw: Path, out_dir: Path, config: Config) -> None:
    """For the results that estimate a condition from both runs, on the native grid."""
    found = read_sections(out_dir, "sub-01/func/sub-01_task-hands_contrast-*")
    sections = [section for section in found if section.contrast.weights == {section.contrast.name: 1}]
    if not sections:
        return
    (plan,) = plan_subject(raw, "01", config, None, [])
    task = fit_task(plan, config.preprocessing)
    output = task.preprocessed.anatomy.output
    assert isinstance(output, GridOutput)
    planned = {contrast.name: contrast for contrast in plan.contrasts}
    for section in sections:
        name = section.contrast.name
        if name not in planned:
            continue
        maps = _stored_maps(section)
        contrast = task.contrast_data(
            plan.name, planned[name], plan.runs_with(planned[name]), config.null_maps
        )
        for fwhm in KERNELS_MM:
            usual = smoothed_analysis(contrast, fwhm)
            maps[f"{fwhm} mm kernel, cluster FWE"] = (
                output.volume(usual.effect),
                output.volume(usual.labels["cluster FWE"]) != 0,
            )
        truth = true_effect(name, world_points(output.grid)).reshape(output.grid.shape)
        for method, (effect, marked) in maps.items():
            error = np.sqrt(np.mean((effect - truth)[output.mask] ** 2))
            print(
                f"{name}: {method} finds {(marked & (truth > 0)).sum()} of the {(truth > 0).sum()} truly active "
                f"voxels, and {(marked & (truth == 0)).sum()} others. Its RMS error is {error:.2f}."
            )
        path = out_dir / "figures" / f"{name}.png"
        write_atomically(path, _picture(name, {"truth": (truth, truth > 0), **maps}, output.underlay))
        print(f"{name}: the picture is {path}")


def _stored_maps(section: Section) -> Maps:
    return {
        result.model: (
            read_volume(result.path("effect")).values,
            read_volume(result.path("decision")).values != 0,
        )
        for result in section.models
    }


def _picture(condition: str, maps: Maps, underlay: Volume) -> bytes:
    """A row for each sphere, through its centre."""
    from matplotlib.figure import Figure

    figure, png = Figure((10, 4.6), dpi=110, facecolor="black"), io.BytesIO()
    figure.subplots_adjust(0.01, 0.01, 0.93, 0.91, 0.02, 0.02)
    rows = figure.subplots(len(SPHERES[condition]), len(maps), squeeze=False)
    for row, (centre, _, _) in zip(rows, SPHERES[condition], strict=True):
        height = round((np.linalg.inv(underlay.grid.affine) @ (*centre, 1))[2])
        for panel, (effect, marked) in zip(row, maps.values(), strict=True):
            panel.imshow(
                underlay.values[..., height].T, "gray", origin="lower", vmax=1.8 * underlay.values.max()
            )
            shown = panel.imshow(
                np.where(marked, effect, np.nan)[..., height].T, "autumn", origin="lower", vmin=0, vmax=2
            )
            panel.contour(maps["truth"][1][..., height].T, [0.5], colors="cyan", linewidths=0.7)
            panel.set_axis_off()
    for panel, method in zip(rows[0], maps, strict=True):
        panel.set_title(method.replace(", ", "\n"), color="white", size=10)
    scale = figure.colorbar(shown, figure.add_axes((0.94, 0.2, 0.012, 0.55)), ticks=[0, 1, 2], format="%g%%")
    scale.ax.tick_params(colors="white")
    figure.savefig(png, format="png", metadata={"Software": None})
    return png.getvalue()
