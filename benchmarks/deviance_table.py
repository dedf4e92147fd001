"""Table 1 of Gössl et al. (2000), on a real visual experiment: python -m benchmarks.deviance_table"""

from bayesbold.sampler import Sampler
from benchmarks.real_data import fit_directly, visual_slice
from benchmarks.timing import print_table

PRINTED = {
    "voxelwise": (211_527, 622),
    "spatial": (211_543, 638),
    "dynamic": (211_444, 630),
    "separable": (221_709, 1722),
    "nonseparable": (211_515, 643),
}
"""The mean and sd of the saturated deviance."""


def main():
    task = visual_slice()
    details = {name: fit_directly(task, name, Sampler(threads=2)).details for name in PRINTED}
    first, rows = details["voxelwise"], []
    for name, (mean, sd) in PRINTED.items():
        own, saturated = details[name], details[name]["SaturatedDeviance"]
        figures = (
            saturated["Mean"],
            saturated["SD"],
            mean,
            sd,
            own["EffectiveParameters"],
            own["DIC"] - first["DIC"],
        )
        rows.append([f"`{name}`", *(f"{each:,.0f}" for each in figures)])
    volumes, voxels = task.preprocessed.runs[0].signal.shape
    print(f"{voxels:,} voxels and {volumes} volumes: {voxels * volumes:,} values\n")
    header = [
        "Model",
        "Mean",
        "Sd",
        "The paper's mean",
        "Its sd",
        "Effective parameters",
        "DIC, less `voxelwise`'s",
    ]
    print_table(header, rows)


if __name__ == "__main__":
    main()
