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
from bayesbold.first_level.lag_profile import LagProfile, lag_profile
from bayesbold.first_level.lag_scan import LAGS, freedom_beside_lags
from bayesbold.first_level.t_contrast import surrogate_courses
from bayesbold.inference.area_latency import area_latency
from bayesbold.inference.latency import SEARCH_SHARE, Lags, choose_lags
from bayesbold.inference.summaries.latency import check_late_areas
from bayesbold.notices import against_error_rate, collect_notices, note
from bayesbold.plugin import Map
from bayesbold.text import listed

FEWEST_VOXELS = 200
"""The search judges a map against its own spread, which fewer voxels do not show."""
FEWEST_DEGREES = 20
LEAST_KEPT_SHARE = 0.9


def is_refined(design: DesignConfig) -> bool:
    """Whether these settings ask for more than the plain fit."""
    return design.learn_latency or design.shared_noise


def refine(plain: ContrastData, settings: InferenceSettings) -> ContrastData:
    """The data that models take. Without time series, or with both steps switched off, that is `plain` itself."""
    if not plain.runs or not is_refined(plain.runs[0].plan.design):
        return plain
    domain = plain.estimate.lattice
    plain_rows = plain.rows or [plain]
    with collect_notices() as notices:
        learns_latency = _learns_latency(plain)
        profiles = [_profile(row, settings, learns_latency) for row in plain_rows]
        removes_noise = _removes_noise(plain, profiles[0].components)
    bound = profiles[0].bound
    plain = replace(plain, bound=lambda: bound)

    lags = Lags.on_time(domain.size)
    if learns_latency:
        lags = choose_lags(domain, profiles, settings.decision.error_rate, settings.threads)
    if removes_noise and lags.is_in_area.any() and not plain.rows:
        profiles = [_keeping_the_signal(plain, profiles[0], lags, settings)]
    refined = plain
    if learns_latency or removes_noise:
        error_share = 1 - SEARCH_SHARE * learns_latency
        rows = [_at_lags(*pair, lags, error_share) for pair in zip(plain_rows, profiles, strict=True)]
        refined = _joint_test(plain, rows) if plain.rows else replace(rows[0], bound=plain.bound)
        if learns_latency:
            refined = replace(refined, timing=_timing(rows, profiles, lags), notices=plain.notices)
            notices += check_late_areas(refined, lags.is_in_area)
    description = (
        "Seconds after the design's HRF at which the voxel is fitted. Far from any area, the subject's."
    )
    maps = [*refined.classical_maps, Map("latency", LAGS[lags.of_voxels], description)]
    return replace(refined, plain=plain, classical_maps=maps, notices=[*plain.notices, *notices])


def _profile(
    plain: ContrastData, settings: InferenceSettings, learns_latency: bool, protected: Floats | None = None
) -> LagProfile:
    surrogates = surrogate_courses(plain.fits, settings.null_maps)
    return lag_profile(plain.estimate.lattice, plain.runs, plain.fits, surrogates, learns_latency, protected)


def _keeping_the_signal(
    plain: ContrastData, profile: LagProfile, lags: Lags, settings: InferenceSettings
) -> LagProfile:
    """Wide activation spills into the quiet voxels, and is then partly taken for noise. If so, learn that anew.

    The search has shown that there is signal, so treating the real map unlike the null maps costs no error rate.
    """
    voxels = np.arange(len(lags.of_voxels))
    signs = np.sign(profile.effects[voxels, lags.of_voxels]) * lags.is_in_area
    if profile.kept_share(lags.of_voxels, signs) >= LEAST_KEPT_SHARE:
        return profile
    return _profile(plain, settings, learns_latency=True, protected=signs)


def _learns_latency(plain: ContrastData) -> bool:
    """A note says why not, where it was asked for."""
    design = plain.runs[0].plan.design
    if not design.learn_latency:
        return False
    first_row = (plain.rows or [plain])[0]
    if design.hrf_pilot:
        cause = "the pilot has chosen each voxel's response"
    elif against_error_rate(plain.notices):
        cause = "the design supports no error rate for a search"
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
        note("shared_noise_not_learned", f"The shared noise stays in {listed(without)}, since {cause}.")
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
