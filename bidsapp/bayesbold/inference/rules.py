"""The decision rules. Each returns its labels with a sentence that says what they mean."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bayesbold.arrays import Array, Bools, Floats
from bayesbold.config.schema import Config, DecisionConfig
from bayesbold.design.contrast_data import NullMaps
from bayesbold.inference.calibration import NullDistribution
from bayesbold.inference.cluster_test import FORMING_Z, FWHMS_MM, ClusterTest, find_clusters
from bayesbold.inference.loss import loss_cutoff, loss_scale
from bayesbold.inference.sets import excursion_set, fdr_set
from bayesbold.plugin import Fit, Map
from bayesbold.sampler import Lattice

DEFAULT_RULE = "cluster"
FAINT = 0.75
"""In median standard errors."""
F_CANDIDATE_Z = 2.33
_NO_ERROR_RATE = (
    "This is no error rate: real noise is correlated between voxels, and the model can read it as signal."
)


@dataclass(frozen=True)
class Marginals:
    """One target's posterior."""

    mean: Floats
    variance: Floats
    z: Floats
    above: Floats
    below: Floats
    activation: Floats | None

    @property
    def probability(self) -> Floats:
        """That the voxel passes the threshold on its likelier side, or else the model's own P(active)."""
        return np.maximum(self.above, self.below) if self.activation is None else self.activation


def marginals(fit: Fit, index: int) -> Marginals:
    """Those of one of the fit's targets."""
    posterior, activation = fit.posterior, fit.activation_probability
    arrays = (posterior.mean, posterior.variance, posterior.z, posterior.above, posterior.below)
    mean, variance, z, above, below = (np.atleast_2d(each)[index] for each in arrays)
    return Marginals(
        mean, variance, z, above, below, None if activation is None else np.atleast_2d(activation)[index]
    )


@dataclass(frozen=True)
class Decision:
    """A thresholded map, and what it means."""

    rule: str
    labels: Array
    """+1 active, 0 null, −1 deactivated."""
    description: str
    details: Mapping[str, Any] = field(default_factory=dict)
    """Under their names in the sidecar's `Decision`."""
    maps: Sequence[Map] = ()
    noise_share: float | None = None
    """Of the voxels, how many the rule would mark in noise alone."""
    p_values: Floats | None = None
    """Family-wise, of the cluster that each marked voxel belongs to."""
    ruled_out: Bools | None = None


def by_posterior(rule: str, fit: Fit, null_fit: Fit | None, index: int, config: Config) -> Decision:
    """The rules that read the posterior alone. With no fit to noise, z there is taken as standard normal."""
    posterior, settings = marginals(fit, index), config.decision
    if rule == "excursion":
        assert fit.posterior.joint is not None
        positions = index * posterior.z.size + np.arange(posterior.z.size)
        return by_excursion(posterior, fit.posterior.joint, positions, settings)
    if rule != "loss":
        return by_ppm(posterior, settings) if rule == "ppm" else by_fdr(posterior, settings)
    white = np.random.default_rng(config.sampler.random_seed).standard_normal(posterior.z.size)
    null = marginals(null_fit, index) if null_fit else replace(posterior, z=white)
    return replace(
        by_loss(posterior, settings), noise_share=float(np.mean(by_loss(null, settings).labels != 0))
    )


def _labels(chosen: Bools, signs: Floats) -> Array:
    labels: Array = (chosen * np.sign(signs)).astype(np.int8)
    return labels


def _side(posterior: Marginals) -> Floats:
    return posterior.above - posterior.below if posterior.activation is None else posterior.mean


def by_ppm(posterior: Marginals, config: DecisionConfig) -> Decision:
    """A posterior probability map, thresholded voxel by voxel."""
    claim = f"beyond ±{config.threshold:g}" if config.threshold else "of one sign"
    claim = f"its effect is {claim}" if posterior.activation is None else "it is active"
    return Decision(
        "ppm",
        _labels(posterior.probability > config.probability, _side(posterior)),
        f"A voxel is marked when the posterior probability that {claim} exceeds {config.probability:g}. "
        + _NO_ERROR_RATE,
    )


def by_fdr(posterior: Marginals, config: DecisionConfig) -> Decision:
    """The Bayesian false discovery rate."""
    return Decision(
        "fdr",
        _labels(fdr_set(posterior.probability, config.error_rate, config.fdr_floor), _side(posterior)),
        f"The marked voxels are the largest set whose posterior expected share of errors is at most "
        f"{config.error_rate:g}, among those with a probability over {config.fdr_floor:g}. {_NO_ERROR_RATE}",
    )


def by_excursion(posterior: Marginals, joint: Array, positions: Array, config: DecisionConfig) -> Decision:
    """An excursion set, from joint draws in which the voxels have these `positions`."""
    margin = np.abs(posterior.mean) - config.threshold
    strength = np.divide(
        margin, np.sqrt(posterior.variance), out=np.full_like(margin, -np.inf), where=posterior.variance > 0
    )
    chosen = excursion_set(joint, positions, strength, posterior.mean > 0, config.probability)
    return Decision(
        "excursion",
        _labels(chosen, posterior.mean),
        f"The marked voxels are the largest set whose effects all lie beyond {config.threshold:g}, each on its "
        f"own side, with a joint posterior probability of {config.probability:g}. {_NO_ERROR_RATE}",
        {"joint_draws": len(joint)},
    )


def by_loss(posterior: Marginals, config: DecisionConfig) -> Decision:
    """Liu's loss rule."""
    cutoff = loss_cutoff(config.false_negative_loss, config.false_positive_loss, config.discovery_loss)
    scale = loss_scale(posterior.z, config.loss_quantile)
    return Decision(
        "loss",
        _labels(np.abs(scale) >= cutoff, posterior.z),
        f"A voxel is marked when its |z| reaches {cutoff:.3f} of the map's peak (Liu's loss rule, with weights "
        f"{config.false_negative_loss:g} for a miss, {config.false_positive_loss:g} for a false alarm and "
        f"{config.discovery_loss:g} for each mark). The rule is relative to the peak, so it marks voxels "
        "even in pure noise.",
        {"loss_cutoff": cutoff},
        [Map("lossscale", scale, "z over the map's peak |z|, the scale of Liu's loss rule.")],
    )


def by_calibration(
    posterior: Marginals, null: NullDistribution, nulls: NullMaps, config: DecisionConfig
) -> Decision:
    """A voxel-wise family-wise threshold on the posterior z."""
    limit = null.threshold(config.error_rate, np.abs(posterior.z).max())
    is_large, also = _size_condition(posterior, config)
    promise = (
        f"Of {config.surrogates} null maps from {nulls.source}, at most {config.error_rate:.1%} pass that level "
        "anywhere in the brain."
    )
    return Decision(
        "calibrated",
        _labels((np.abs(posterior.z) > limit) & is_large, posterior.z),
        f"A voxel is marked when its |z| exceeds {limit:.2f}. {nulls.unfit_because or promise}{also}",
        {"z_threshold": limit, "error_rate": None if nulls.unfit_because else config.error_rate},
    )


def by_cluster(
    posterior: Marginals, lattice: Lattice, test: ClusterTest, nulls: NullMaps, config: DecisionConfig
) -> Decision:
    """The classical cluster test says whether an area exists, and the posterior says where it ends.

    The test must be on the posterior's lattice.
    """
    is_large, also = _size_condition(posterior, config)
    signs = np.sign(posterior.mean)
    own_p = np.where(signs > 0, test.p_values[0], test.p_values[1])
    if posterior.activation is None:
        # A model that smooths is sure of the sign in much of the brain, which would join all areas into one.
        is_sure = np.maximum(posterior.above, posterior.below) > config.probability
        is_candidate = is_sure & (own_p <= config.error_rate) & ~_is_skirt(posterior.mean, lattice, test.z)
        standard = f"its sign has a probability over {config.probability:g} and it is no skirt of a neighbour"
    else:
        # A bell's faint skirt is "active" far beyond anything that the data could show.
        is_candidate = (posterior.activation > 0.5) & (np.abs(posterior.mean) > FAINT * test.typical_error)
        standard = "it is more likely active than not, with an effect that is not faint"
    candidates = _labels(is_candidate & is_large, signs)
    return _touching(
        candidates, own_p, lattice, f"A voxel is a candidate when {standard}.{also}", nulls, config
    )


def by_f_cluster(
    z: Floats, lattice: Lattice, test: ClusterTest, nulls: NullMaps, config: DecisionConfig
) -> Decision:
    """With no posterior, each voxel's own F says where an area ends."""
    candidates = ((z > F_CANDIDATE_Z) & (test.p_values[0] <= config.error_rate)).astype(np.int8)
    standard = f"A voxel is a candidate when the z of its own F passes {F_CANDIDATE_Z}."
    return _touching(candidates, test.p_values[0], lattice, standard, nulls, config)


def piece_p_values(candidates: Array, own_p: Floats, lattice: Lattice) -> Floats:
    """Each connected piece of the candidates takes the smallest p that it touches; other voxels get 1."""
    pieces = find_clusters(lattice, candidates[:, None], 0.5)
    best, piece_p = np.ones(len(pieces.voxels)), np.ones(lattice.size)
    np.minimum.at(best, pieces.labels, own_p[pieces.voxels])
    piece_p[pieces.voxels] = best[pieces.labels]
    return piece_p


def _touching(
    candidates: Array, own_p: Floats, lattice: Lattice, standard: str, nulls: NullMaps, config: DecisionConfig
) -> Decision:
    piece_p = piece_p_values(candidates, own_p, lattice)
    promise = (
        f"With no signal, the chance of any mark is {config.error_rate:.1%} or less, by {config.surrogates} null maps "
        f"from {nulls.source}."
    )
    return Decision(
        "cluster",
        _labels(piece_p <= config.error_rate, candidates),
        f"{standard} Connected candidates are marked if they touch a cluster of the classical map, at a FWHM of up "
        f"to {FWHMS_MM[-1]:g} mm, whose mass is significant. {nulls.unfit_because or promise}",
        {"error_rate": None if nulls.unfit_because else config.error_rate},
        p_values=np.where(bool(nulls.unfit_because), np.nan, piece_p),
    )


def _is_skirt(mean: Floats, lattice: Lattice, classical_z: Floats) -> Bools:
    """Smoothing spreads an edge, which then lies at half its height. A voxel that is clear by itself stays."""
    signs = np.sign(mean)
    highest = (np.append(mean, 0)[lattice.graph.neighbours] * signs).max(axis=0)
    is_skirt: Bools = (np.abs(mean) < highest / 2) & (classical_z * signs < FORMING_Z)
    return is_skirt


def _size_condition(posterior: Marginals, config: DecisionConfig) -> tuple[Bools | bool, str]:
    if not config.threshold:
        return True, ""
    sentence = (
        f" Its effect must also lie beyond ±{config.threshold:g} with probability {config.probability:g}."
    )
    return np.maximum(posterior.above, posterior.below) > config.probability, sentence
