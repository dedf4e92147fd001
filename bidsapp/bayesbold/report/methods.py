"""The methods section, written from the sidecars, and so from the options that were really used."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence

from bayesbold.config.sections import GROUP_MODEL
from bayesbold.derivatives.reading import Preparation, Result
from bayesbold.derivatives.sidecars import DesignSidecar, StatmapSidecar
from bayesbold.design.family import LATENCIES
from bayesbold.refinement.search import SEARCH_SHARE
from bayesbold.results.result import REFINED
from bayesbold.sampler.posterior import STANDARD
from bayesbold.text import reworded

_HRFS = {
    "spm": "SPM's canonical haemodynamic response",
    "glover": "Glover's (1999) haemodynamic response",
    "gamma": "a gamma response",
    "poisson": "a Poisson response",
    "gaussian": "a Gaussian response",
}
_GLOVER = (
    "Glover GH (1999). Deconvolution of impulse response in event-related BOLD fMRI. NeuroImage 9, 416–429."
)
_POWER = (
    "Power JD et al. (2012). Spurious but systematic correlations in functional connectivity MRI "
    "networks arise from subject motion. NeuroImage 59, 2142–2154."
)
_WORSLEY = "Worsley KJ et al. (2002). A general statistical analysis for fMRI data. NeuroImage 15, 1–15."
_FMRIPREP = (
    "Esteban O et al. (2019). fMRIPrep: a robust preprocessing pipeline for functional MRI. Nature "
    "Methods 16, 111–116."
)
_JEZZARD = (
    "Jezzard P, Balaban RS (1995). Correction for geometric distortion in echo planar images from B0 field "
    "variations. Magnetic Resonance in Medicine 34, 65–73."
)
_ANDERSSON = (
    "Andersson JLR, Skare S, Ashburner J (2003). How to correct susceptibility distortions in spin-echo echo-planar "
    "images: application to diffusion tensor imaging. NeuroImage 20, 870–888."
)
Sentences = Iterator[tuple[str, str]]
"""Each with the reference that it cites, or an empty string."""


def methods(preparation: Preparation, results: Sequence[Result]) -> tuple[list[str], list[str]]:
    """The paragraphs for the results that share a preparation, and their references.

    The first tells of the data, and each further one of a model.
    """
    by_model: dict[str, list[StatmapSidecar]] = defaultdict(list)
    for result in results:
        if result.sidecar.decision:
            by_model[result.model].append(result.sidecar)
    parts = [dict(_data(preparation, results))]
    parts += [dict(_model(sidecars)) for sidecars in by_model.values()]
    if any(result.sidecar.diagnostics for result in results):
        parts.append(dict(_all_models(results)))
    paragraphs = [reworded(" ".join(sentences), preparation.element_names) for sentences in parts]
    references = {reference for sentences in parts for reference in sentences.values()}
    return paragraphs, sorted(references - {""})


def _data(preparation: Preparation, results: Sequence[Result]) -> Sentences:
    facts, version = preparation.sidecar, results[0].sidecar.versions["bayesbold"]
    yield f"The data were analysed with BayesBOLD {version}, which did not smooth them.", ""
    if runs := list(preparation.designs().values()):
        yield from _preprocessing(runs, any(notice.code == "no_confounds" for notice in facts.notices))
        yield from _design(runs)
    if any(notice.code == "contrast_between_runs" for notice in facts.notices):
        yield "Conditions that share no run were each estimated in their own runs, with equal weights.", ""
    for result in results:
        if result.model == REFINED:
            yield from _refinement(result.sidecar)
    if count := len(facts.subjects):
        yield (
            f"The first-level estimates of {count} subjects entered a random-effects model.",
            "",
        )
    if facts.surface:
        yield (
            f"The analysis ran on the cortical mesh ({', '.join(facts.surface.mesh_sources)}). Neighbours share an "
            "edge, and one cluster test, weighted by area, covered all structures together.",
            "",
        )
    if facts.atlas:
        yield f"Regions were named from {facts.atlas}.", ""
    for registration in facts.registrations:
        yield registration.method or f"Registration: {registration.description}.", ""
    if facts.resampled:
        yield (
            f"Maps were fitted on the native grid, and moved to {facts.space} space by nearest neighbour.",
            "",
        )


def _values(values: Iterable[int]) -> str:
    return " or ".join(dict.fromkeys(map(str, values)))


def _preprocessing(runs: list[DesignSidecar], is_of_another_pipeline: bool) -> Sentences:
    first, dummies = runs[0], [run.dummy_scans for run in runs]
    if first.preprocessed and not is_of_another_pipeline:
        yield "The BOLD series were preprocessed by fMRIPrep (Esteban et al. 2019).", _FMRIPREP
    if first.echoes > 1:
        yield f"The {first.echoes} echoes were combined, weighted by echo time and signal.", ""
    if any(dummies):
        yield f"The first {_values(dummies)} volumes of a run were left out as dummy scans.", ""
    for correction in filter(None, (run.distortion for run in runs)):
        yield (
            f"Susceptibility distortion was corrected from {correction.method}, in one interpolation with any motion.",
            _ANDERSSON if correction.kind == "epi" else _JEZZARD,
        )
    if first.motion_corrected:
        aligned = " and the runs were aligned" if len(runs) > 1 else ""
        yield f"Rigid head motion was corrected{aligned}, with one cubic-spline interpolation.", ""
    elif not first.preprocessed:
        yield "Head motion was not corrected.", ""
    yield "Each voxel was scaled to percent of its mean.", ""


def _design(runs: list[DesignSidecar]) -> Sentences:
    first, options, spikes = runs[0], runs[0].options, sum(run.spikes for run in runs)
    hrf = _HRFS[options["hrf"]] + (" and its time derivative" if options["hrf_derivative"] else "")
    hrf += ", with each voxel's shape and lag chosen from the data" if options["hrf_pilot"] else ""
    hrf += ", and sampled at each slice's own times" if first.slice_times_modelled else ""
    yield f"Conditions were convolved with {hrf}.", _GLOVER if options["hrf"] == "glover" else ""
    if shift := options.get("onset_shift_seconds"):
        yield f"Every onset was shifted by {shift:+g} s.", ""
    censored = sum(len(run.censored_volumes) for run in runs)
    terms = {
        f"parametric modulators ({', '.join(options['modulators'])})": options["modulators"],
        f"cosines for drift slower than {options['high_pass_seconds'] or 0:g} s": "drift"
        in first.column_kinds,
        f"confounds ({', '.join(first.confounds)})": first.confounds,
        "a regressor for each volume whose framewise displacement (Power et al. 2012) exceeded "
        f"{options['spike_mm'] or 0:g} mm ({spikes} in all)": spikes,
        f"a regressor for each volume of outlying intensity ({censored} in all)": censored,
        "a constant": True,
    }
    yield (
        f"The general linear model also held {'; '.join(term for term in terms if terms[term])}.",
        _POWER if spikes else "",
    )
    if any(orders := [run.ar_order for run in runs]):
        how = (
            "from residual autocorrelations that were smoothed over space and corrected for the design's bias"
        )
        yield (
            f"The data were prewhitened for AR({_values(orders)}) noise, {how} (Worsley et al. 2002).",
            _WORSLEY,
        )
    else:
        yield "Noise was taken as white in time.", ""
    if len(runs) > 1:
        yield (
            f"The {len(runs)} runs' classical estimates were averaged as fixed effects, by their median precisions.",
            "",
        )


def _refinement(sidecar: StatmapSidecar) -> Sentences:
    if sidecar.subject_latency is not None:
        yield (
            f"The latency of the response was learned from the areas that a search from "
            f"{LATENCIES.lags[0]:g} to {LATENCIES.lags[-1]:g} s "
            f"found significant, with {SEARCH_SHARE:.0%} of the error rate.",
            "",
        )
        if sidecar.shapes:
            yield f"The search also tried responses of other shapes ({', '.join(sidecar.shapes)}).", ""
        if any(entry.stat == "artefact" for entry in sidecar.maps):
            yield "Areas that followed the task with no delay were modelled as artefact.", ""
        yield f"For {sidecar.contrast.name}, most voxels were fitted at {sidecar.subject_latency:+g} s.", ""
    is_skipped = any(notice.code == "shared_noise_not_learned" for notice in sidecar.notices)
    if sidecar.options["design"]["shared_noise"]:
        yield (
            "Noise that voxels share was learned from the leading principal components of each run's residuals, and "
            f"regressed out of the estimate over voxels far from any response{', where the run allowed' * is_skipped}.",
            "",
        )


def _model(sidecars: Sequence[StatmapSidecar]) -> Sentences:
    """Of one model's results. A sentence that several of them share stands once."""
    by_rule: dict[str, list[str]] = defaultdict(list)
    for sidecar in sidecars:
        assert sidecar.decision is not None
        by_rule[sidecar.decision.description].append(sidecar.contrast.name)
        yield from _fit(sidecar)
    for description, names in by_rule.items():
        yield description if len(by_rule) == 1 else f"For {', '.join(names)}: {description}", ""


def _fit(sidecar: StatmapSidecar) -> Sentences:
    model, chains = sidecar.model, sidecar.diagnostics
    if chains is None:
        yield f"The F contrast {sidecar.contrast.name} was tested in the GLM.", ""
        return
    options = ", ".join(f"{key} = {value}" for key, value in sidecar.model_options.items()) or "no options"
    summary = model.summary[0].lower() + model.summary[1:]
    yield (
        f"The model {model.name} ({summary}; {options}) was fitted by Markov chain Monte Carlo (MCMC).",
        model.citation,
    )
    length = f"{chains.chains} chains of {chains.draws:,} draws after {chains.warmup:,} of warm-up"
    verdict = "converged" if sidecar.converged else "did not converge"
    yield f"For {sidecar.contrast.name}, {length} (seed {sidecar.seed}) {verdict}.", ""


def _all_models(results: Sequence[Result]) -> Sentences:
    yield f"The standard of convergence was {STANDARD}.", ""
    if any(result.has("logp") for result in results):
        yield (
            "A voxel's probability of a response follows from the family-wise p of its best cluster, from its "
            f"posterior z under the model {GROUP_MODEL}, and from the share of the brain that responds.",
            "",
        )
    elif any(result.has("pactive") for result in results):
        yield (
            "A voxel's probability of a response is the probability that its area is real, from the cluster test's "
            "p-values, times the probability that it belongs to that area under the model sparse.",
            "",
        )
