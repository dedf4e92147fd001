"""One contrast's classical estimate and its null maps: from runs, from a Z map, or from a cohort."""

from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bayesbold.arrays import Float32s, Floats, Ints
from bayesbold.config.schema import Config
from bayesbold.dataset.images import Volume
from bayesbold.dataset.runs import NATIVE, parse_entities
from bayesbold.dataset.zmaps import StatisticMap
from bayesbold.design import surrogates
from bayesbold.design.cohort import Cohort
from bayesbold.design.combine import RunContrast, combine
from bayesbold.design.first_level import FittedRun
from bayesbold.design.glm import t_to_z
from bayesbold.design.group_design import Term
from bayesbold.design.second_level import SecondLevel
from bayesbold.design.z_checks import check_z_values
from bayesbold.errors import DataError
from bayesbold.plugin import Estimate, Map
from bayesbold.preprocess import smoothness
from bayesbold.preprocess.anatomy import Anatomy, place
from bayesbold.preprocess.registrations import Registrations
from bayesbold.sampler import Lattice

PERCENT = "percent signal change"
Z_UNITS = "Z units"


@dataclass(frozen=True)
class NullMaps:
    """What the estimate would look like in noise alone."""

    draw: Callable[[], Float32s]
    """(voxels, maps), in the estimate's units. Every call gives the same array."""
    source: str
    """Completes "null maps from …"."""
    is_approximate: bool = False
    overlaps: Floats | None = None
    """For maps from surrogate designs, each one's correlation with the real design."""
    residuals: Callable[[], Iterable[Float32s]] | None = None
    """Further maps of noise, in parts of (voxels, maps), which show how smoothing changes its variance."""
    unflipped: Callable[[], Estimate] | None = None
    """The real data under the null maps' statistic, where that is not the estimate itself."""
    unfit_because: str = ""
    """Why they support no error rate, if they do not."""


@dataclass(frozen=True, eq=False)
class ContrastData:
    """All that any model, and any decision, can ask of one contrast."""

    name: str
    """For messages."""
    estimate: Estimate
    units: str
    nulls: NullMaps
    anatomy: Anatomy
    fwhm_voxels: float = 0.0
    """Of the noise."""
    contrast: str = ""
    runs: Sequence[FittedRun] = ()
    """With the contrast's name in them, where there are time series."""
    classical_maps: Sequence[Map] = ()
    model_maps: Sequence[Map] = ()
    """Further maps, to go with the classical result and with each model's."""
    rows: Sequence["ContrastData"] = ()
    """Of an F contrast, rotated to be uncorrelated. Its own estimate is then the z of its F."""
    subject_effects: Callable[[Sequence[Ints]], Mapping[str, Sequence[Any]]] | None = None
    """For a cohort: a table of each subject's mean effect in each of these sets of voxels."""

    def null_z(self, number: int) -> Floats:
        """One null map, in standard errors."""
        nulls = self.nulls.draw()
        z: Floats = nulls[:, number % nulls.shape[1]] / np.sqrt(self.estimate.variance)
        return z


def from_runs(
    name: str, contrast: str, runs: Sequence[FittedRun], anatomy: Anatomy, config: Config
) -> ContrastData:
    """The fixed-effects average of runs that can all estimate the contrast."""
    if not (runs := [run for run in runs if contrast in run.contrasts]):
        raise DataError(f"{name}: a condition of '{contrast}' occurs only in the dummy scans")
    fits = [run.contrasts[contrast] for run in runs]
    nulls = surrogate_nulls(contrast, fits, surrogate_courses(fits, config))
    delays = [run.delays for run in runs if run.delays is not None]
    delay = "Seconds from an impulse to the peak of the pilot's response."
    maps = [Map("delay", np.mean(delays, axis=0), delay)] if delays else []
    estimate, fwhm = combine(anatomy.lattice, fits), max(run.fwhm_voxels for run in runs)
    return ContrastData(
        f"{name}, contrast {contrast}", estimate, PERCENT, nulls, anatomy, fwhm, contrast, runs, maps
    )


def surrogate_courses(fits: Sequence[RunContrast], config: Config) -> list[Floats]:
    """For each run. All contrasts get the same stretches and shifts."""
    rng = np.random.default_rng(config.sampler.random_seed)
    return [surrogates.draw_surrogates(fit, config.decision.surrogates, rng) for fit in fits]


def surrogate_nulls(contrast: str, fits: Sequence[RunContrast], courses: Sequence[Floats]) -> NullMaps:
    """What the runs' fits find for these time courses."""
    overlaps = surrogates.overlaps(fits, courses)
    too_few = (
        f"The contrast '{contrast}' has too few blocks for its response to be told from slow noise, so the result "
        "has no error rate. More blocks, or more runs, would give it one."
    )
    return NullMaps(
        cache(lambda: surrogates.null_estimates(fits, courses)),
        "the data's own noise under stretched and shifted designs",
        overlaps=overlaps,
        residuals=lambda: surrogates.residual_maps(fits),
        unfit_because=too_few if 1 / np.mean(overlaps**2) < surrogates.FEWEST_DIRECTIONS else "",
    )


def from_z_map(statistic: StatisticMap, mask: tuple[str, Volume] | None, config: Config) -> ContrastData:
    """A map of other software, within a mask that is given with its name."""
    name, grid, inside = statistic.name, statistic.volume.grid, statistic.inside.copy()
    space = parse_entities(Path(name)).get("space", NATIVE)
    outline = Registrations(Volume(inside.astype(np.float32), grid), inside, space, is_image=False)
    if mask:
        points = apply_affine(grid.affine, np.argwhere(inside))
        inside[inside] = (
            outline.pull(mask[1], outline.space_of(Path(mask[0]), mask[1].grid), points, order=0) != 0
        )
        if not inside.any():
            raise DataError(f"{mask[0]}: the mask is empty where {name} has data")
    lattice = Lattice(inside, grid.voxel_size)
    values, ones = lattice.from_volume(statistic.volume.values), np.ones(lattice.size)
    z = values if statistic.dof is None else t_to_z(values, statistic.dof)
    fwhm = smoothness.fwhm_voxels(smoothness.neighbour_correlations(lattice, z[None]))
    check_z_values(name, lattice, z, fwhm)
    smoothness.warn_if_smoothed(fwhm, Path(name).name)
    nulls = NullMaps(
        cache(
            lambda: smoothness.noise_like(lattice, z, config.decision.surrogates, config.sampler.random_seed)
        ),
        "simulated noise of the map's own smoothness (an approximation)",
        is_approximate=True,
    )
    outline.reference = Volume(inside.astype(np.float32), grid)
    estimate = Estimate(lattice, z.astype(float), ones, ones, ones, noise_is_known=True)
    return ContrastData(name, estimate, Z_UNITS, nulls, place(lattice, outline, config), fwhm)


def from_cohort(name: str, level: SecondLevel, term: Term, config: Config) -> ContrastData:
    """One contrast of the second-level design."""
    estimate, between_sd = level.cohort.estimate(term)
    units = level.units + (f" per unit of {term.per}" if term.per else "")
    maps = [
        Map("betweensd", between_sd, f"The sd between subjects, in {level.units}."),
        Map("coverage", level.coverage, "The number of subjects with data at the voxel."),
    ]

    def subject_effects(clusters: Sequence[Ints]) -> dict[str, Sequence[Any]]:
        means = {
            f"cluster_{number}": each.tolist() for number, each in enumerate(level.cohort.means(clusters), 1)
        }
        regressor = (level.cohort.design @ term.weights).tolist()
        return {"subject": [row["subject"] for row in level.subjects], "regressor": regressor, **means}

    nulls = sign_flip_nulls(level.cohort, term, estimate, config)
    return ContrastData(
        name,
        estimate,
        units,
        nulls,
        level.anatomy,
        level.fwhm_voxels,
        model_maps=maps,
        subject_effects=subject_effects,
    )


def sign_flip_nulls(cohort: Cohort, term: Term, estimate: Estimate, config: Config) -> NullMaps:
    """For one of the group's contrasts."""
    error, count = float(np.median(np.sqrt(estimate.variance))), config.decision.surrogates
    flips = cache(lambda: cohort.sign_flips(term, error, count, config.sampler.random_seed))
    return NullMaps(lambda: flips()[1], "flipping the subjects' signs", unflipped=lambda: flips()[0])
