"""From a contrast's plain fit to the refined one, with the learned latency and without the shared noise."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from bayesbold.arrays import Float32s, Floats
from bayesbold.config.sections import DesignConfig
from bayesbold.config.steps import InferenceSettings
from bayesbold.first_level.contrast_data import ContrastData, Timing
from bayesbold.first_level.f_contrast import joint_test_data
from bayesbold.first_level.lag_profile import ON_TIME, LagProfile, lag_profile
from bayesbold.first_level.lagged_design import LAGS, freedom_beside_lags
from bayesbold.first_level.shared_noise import FEWEST_DEGREES
from bayesbold.first_level.t_contrast import surrogate_courses
from bayesbold.inference.area_latency import area_latency
from bayesbold.inference.latency import SEARCH_SHARE, Lags, choose_lags
from bayesbold.inference.lost_signal import erased_areas, weakened_areas
from bayesbold.inference.neighbour_noise import redundancy
from bayesbold.inference.summaries.latency import check_late_areas
from bayesbold.notices import against_error_rate, collect_notices, note
from bayesbold.plugin import Map
from bayesbold.text import listed_runs

FEWEST_VOXELS = 200
"""The search judges a map against its own spread, which fewer voxels do not show."""


def is_refined(design: DesignConfig) -> bool:
    """Whether these settings ask for more than the plain fit."""
    return design.learn_latency or design.shared_noise


def refine(plain: ContrastData, settings: InferenceSettings) -> ContrastData:
    """The data that models take. Without time series, or with both steps switched off, that is `plain` itself."""
    if not plain.runs or not is_refined(plain.runs[0].plan.design):
        return plain
    plain_rows = plain.rows or [plain]
    with collect_notices() as notices:
        learns_latency = _learns_latency(plain)
        profiles = [_profile(row, settings, learns_latency) for row in plain_rows]
        removes_noise = _removes_noise(plain, profiles[0].components)
        if profiles[0].is_mimicked and not plain.rows:
            note(
                "mimicked_by_latency",
                f"A small change in the latency of other conditions would look like the contrast '{plain.contrast}'. "
                "The refined fit allows for that, and is less sensitive than the plain one. Varying the gaps between "
                "conditions would avoid it.",
            )
    bound = profiles[0].bound
    plain = replace(plain, bound=lambda: bound)

    lags = _lags(plain, profiles, settings, learns_latency)
    if removes_noise:
        # An F contrast's areas need not respond in every row.
        found = None if plain.rows else lags
        protected = [
            _lost_areas(*pair, found, learns_latency) for pair in zip(plain_rows, profiles, strict=True)
        ]
        for number, signs in enumerate(protected):
            if signs is not None:
                profiles[number] = _profile(plain_rows[number], settings, learns_latency, signs)
        if any(signs is not None for signs in protected):
            lags = _lags(plain, profiles, settings, learns_latency)
    refined = plain
    if learns_latency or removes_noise:
        error_share = 1 - SEARCH_SHARE * learns_latency
        rows = [_at_lags(*pair, lags, error_share) for pair in zip(plain_rows, profiles, strict=True)]
        refined = _joint_test(plain, rows) if plain.rows else replace(rows[0], bound=plain.bound)
        if learns_latency:
            refined = replace(refined, timing=_timing(rows, profiles, lags), notices=plain.notices)
            notices += check_late_areas(refined, lags.is_in_area)
    if plain.runs[0].plan.design.shared_noise and not plain.rows:
        refined = replace(refined, estimate=replace(refined.estimate, redundancy=redundancy(refined)))
    description = (
        "Seconds after the design's HRF at which the voxel is fitted. Far from any area, the subject's."
    )
    maps = [*refined.classical_maps, Map("latency", LAGS[lags.of_voxels], description)]
    return replace(refined, plain=plain, classical_maps=maps, notices=[*plain.notices, *notices])


def _profile(
    plain: ContrastData, settings: InferenceSettings, learns_latency: bool, protected: Floats | None = None
) -> LagProfile:
    surrogates = surrogate_courses(plain.fits, settings.null_maps, is_seamless=True)
    return lag_profile(plain.estimate.lattice, plain.runs, plain.fits, surrogates, learns_latency, protected)


def _lags(
    plain: ContrastData, profiles: Sequence[LagProfile], settings: InferenceSettings, learns_latency: bool
) -> Lags:
    domain = plain.estimate.lattice
    if not learns_latency:
        return Lags.on_time(domain.size)
    return choose_lags(domain, profiles, settings.decision.error_rate, settings.threads)


def _lost_areas(
    row: ContrastData, profile: LagProfile, lags: Lags | None, learns_latency: bool
) -> Floats | None:
    """The signs of the areas that the shared noise must leave alone, if it has taken from any."""
    weakened = weakened_areas(profile, lags) if lags else None
    if weakened is not None:
        return weakened
    # Every fourth lag is enough to see what is obvious.
    lag_numbers = np.arange(0, len(LAGS), 4) if learns_latency else np.array([ON_TIME])
    return erased_areas(profile, row.estimate, lag_numbers)


def _learns_latency(plain: ContrastData) -> bool:
    """A note says why not, where it was asked for."""
    design = plain.runs[0].plan.design
    if not design.learn_latency:
        return False
    first_row = (plain.rows or [plain])[0]
    if design.hrf_pilot:
        cause = "the pilot has chosen each voxel's response"
    elif against_error_rate(plain.notices):
        cause = "a search would have no error rate"
    elif plain.estimate.lattice.size < FEWEST_VOXELS:
        cause = f"there are fewer than {FEWEST_VOXELS} voxels"
    elif min(map(freedom_beside_lags, first_row.runs, first_row.fits)) < FEWEST_DEGREES:
        cause = "a run is too short"
    else:
        return True
    note(
        "latency_not_learned",
        f"The latency is not learned, since {cause}. An area that responds late may be missed, but is not ruled out.",
    )
    return False


def _removes_noise(plain: ContrastData, components: Sequence[int]) -> bool:
    """Whether any run gave time courses of shared noise. A note names those that did not."""
    design = plain.runs[0].plan.design
    without = [run.plan.run.name for run, count in zip(plain.runs, components, strict=True) if not count]
    if design.shared_noise and without:
        cause = (
            "the pilot has chosen each voxel's response"
            if design.hrf_pilot
            else "there are too few volumes or voxels"
        )
        note("shared_noise_not_learned", f"The shared noise stays in {listed_runs(without)}, since {cause}.")
    return any(components)


def _at_lags(plain: ContrastData, profile: LagProfile, lags: Lags, error_share: float) -> ContrastData:
    """One t contrast. To save memory, the profile's null maps are brought to the estimate's units in place."""
    estimate = profile.estimate(lags.of_voxels, plain.estimate)
    errors = np.sqrt(estimate.variance, dtype=np.float32)[:, None]
    null_maps: Float32s = np.multiply(profile.null_t, errors, out=profile.null_t)
    residuals: Float32s = np.multiply(profile.residual_t, errors, out=profile.residual_t)
    nulls = replace(
        plain.nulls,
        draw=lambda: null_maps,
        overlaps=profile.overlaps[lags.of_subject],
        residuals=lambda: [residuals],
        error_share=error_share,
        steps_down=True,
    )
    return replace(plain, estimate=estimate, nulls=nulls)


def _joint_test(plain: ContrastData, rows: Sequence[ContrastData]) -> ContrastData:
    f = np.mean([row.estimate.effect**2 / row.estimate.variance for row in rows], axis=0)
    return joint_test_data(plain.name, plain.contrast, f, rows)


def _timing(rows: Sequence[ContrastData], profiles: Sequence[LagProfile], lags: Lags) -> Timing:
    of_area = partial(area_latency, rows, [profile.t for profile in profiles], lags.of_voxels)
    return Timing(float(LAGS[lags.of_subject]), LAGS[lags.of_voxels], of_area)
