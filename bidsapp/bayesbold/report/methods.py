"""A methods paragraph, written from the sidecars, and so from the options that were really used."""

from collections.abc import Iterable, Sequence
from typing import Any

from bayesbold.report.reading import Preparation, Result

_RESPONSES = {
    "spm": "SPM's canonical haemodynamic response",
    "glover": "Glover's (1999) haemodynamic response",
    "gamma": "a gamma response",
    "poisson": "a Poisson response",
    "gaussian": "a Gaussian response",
}
_REFERENCES = {
    "Glover's (1999)": (
        "Glover GH (1999). Deconvolution of impulse response in event-related BOLD fMRI. NeuroImage 9, "
        "416–429."
    ),
    "Power et al. 2012": (
        "Power JD et al. (2012). Spurious but systematic correlations in functional connectivity MRI "
        "networks arise from subject motion. NeuroImage 59, 2142–2154."
    ),
    "Worsley et al. 2002": (
        "Worsley KJ et al. (2002). A general statistical analysis for fMRI data. NeuroImage 15, 1–15."
    ),
    "Esteban et al. 2019": (
        "Esteban O et al. (2019). fMRIPrep: a robust preprocessing pipeline for functional MRI. Nature "
        "Methods 16, 111–116."
    ),
}


def methods(preparation: Preparation, results: Sequence[Result]) -> tuple[str, list[str]]:
    """The paragraph for the results that share a preparation, and its references."""
    sentences = [
        f"The data were analysed with BayesBOLD {results[0].sidecar['Versions']['bayesbold']}, which "
        "did not smooth them."
    ]
    runs = list(preparation.designs.values())
    if runs:
        sentences += [*_preprocessing(runs), *_design(runs)]
    if subjects := preparation.sidecar.get("Subjects"):
        sentences.append(
            f"The unsmoothed estimates and variances of {len(subjects)} subjects entered a random-effects model."
        )
    sentences += [
        f"{each['Description'].replace(', registered', ' was registered')}."
        for each in preparation.sidecar["Registrations"]
    ]
    if preparation.sidecar.get("Resampled"):
        sentences.append(
            f"Maps were fitted on the native grid, and moved to {preparation.sidecar['Space']} space "
            "by nearest neighbour."
        )
    fitted = [each for each in results if "Decision" in each.sidecar]
    sentences += dict.fromkeys(
        sentence for each in fitted for sentence in _model(each.sidecar, len(fitted) > 1)
    )
    text = " ".join(sentences)
    cited = [reference for key, reference in _REFERENCES.items() if key in text]
    return text, sorted({*cited, *(each.sidecar["Model"]["Citation"] for each in fitted)})


def _values(values: Iterable[Any]) -> str:
    return " or ".join(dict.fromkeys(f"{value:g}" for value in values))


def _preprocessing(runs: list[dict[str, Any]]) -> list[str]:
    first, dummies = runs[0], [run["DummyScans"] for run in runs]
    steps = {
        "The BOLD series were preprocessed by fMRIPrep (Esteban et al. 2019).": first["Preprocessed"],
        f"The {first['Echoes']} echoes were combined, weighted by echo time and signal.": first["Echoes"] > 1,
        f"The first {_values(dummies)} volumes of a run were left out as unsteady.": any(dummies),
        "Rigid head motion was corrected"
        + (" and the runs were aligned" if len(runs) > 1 else "")
        + ", with one cubic-spline interpolation.": first["MotionCorrected"],
        "Head motion was not corrected.": not first["MotionCorrected"] and not first["Preprocessed"],
        "Each voxel was scaled to percent of its mean.": True,
    }
    return [sentence for sentence, applies in steps.items() if applies]


def _design(runs: list[dict[str, Any]]) -> list[str]:
    first, options = runs[0], runs[0]["Options"]
    response = _RESPONSES[options["hrf"]] + (" and its time derivative" if options["hrf_derivative"] else "")
    response += ", with each voxel's shape and lag chosen by least squares" if options["hrf_pilot"] else ""
    timing = ", and sampled at each slice's own times" if first["SliceTimesModelled"] else ""
    terms = {
        f"parametric modulators ({', '.join(options['modulators'])})": options["modulators"],
        f"cosines for drift slower than {options['high_pass_seconds'] or 0:g} s": "drift"
        in first["ColumnKinds"],
        f"confounds ({', '.join(first['Confounds'])})": first["Confounds"],
        f"a regressor for each of the {sum(run['Spikes'] for run in runs)} volumes whose framewise displacement "
        f"(Power et al. 2012) exceeded {options['spike_mm'] or 0:g} mm": any(run["Spikes"] for run in runs),
        "a constant": True,
    }
    orders = [run["ArOrder"] for run in runs]
    noise = (
        f"Noise was modelled as AR({_values(orders)}), from residual autocorrelations that were smoothed over space "
        "and corrected for the design's bias (Worsley et al. 2002)."
    )
    return [
        f"Conditions were convolved with {response}{timing}.",
        f"The design also held {'; '.join(term for term, applies in terms.items() if applies)}.",
        noise if any(orders) else "Noise was taken as white in time.",
        *(
            [
                f"Classical estimates of the {len(runs)} runs were averaged, weighted by each run's median precision."
            ]
            * (len(runs) > 1)
        ),
    ]


def _model(sidecar: dict[str, Any], is_one_of_several: bool) -> list[str]:
    model, chains, name = sidecar["Model"], sidecar["Diagnostics"], sidecar["Contrast"]["Name"]
    name += f" under {model['Name']}" if is_one_of_several else ""
    options = ", ".join(f"{key} = {value}" for key, value in sidecar["ModelOptions"].items())
    verdict = (
        "converged (split R-hat < 1.01 and effective sample size > 400 in 99% of voxels)"
        if sidecar["Converged"]
        else "did not converge"
    )
    return [
        f"The model {model['Name']} ({model['Summary'][0].lower()}{model['Summary'][1:]}; "
        f"{options or 'no options'}) was fitted by Markov chain Monte Carlo.",
        f"For {name}, {chains['Chains']} chains of {chains['Draws']:,} draws after "
        f"{chains['Warmup']:,} of warm-up (seed {sidecar['Seed']}) {verdict}. {sidecar['Decision']['Description']}",
    ]
