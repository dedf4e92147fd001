"""No model is called converged while something that it publishes has not."""

import copy
import json

import nibabel as nib
import numpy as np
import pytest

from bayesbold.plugin import Fit, Model, NeedsCohort, NeedsEstimate, NeedsSeries, NeedsZMaps, Options
from bayesbold.plugin.registry import installed
from bayesbold.sampler import Chain, Draw, Lattice, Sampler, draw_uniform, new_normals
from tests.presurgical.maps import noisy_maps
from tests.selection.simulate import simulate
from tests.support.datasets import map_command
from tests.support.fields import cohort_of, simulate_estimate

LATTICE = Lattice(np.ones((4, 3, 2), bool), (3.0, 3.0, 3.0))
STAND_INS = {("spikeslab", "inclusion"): "included", ("sparse", "weights"): "mean_log_size"}
"""Maps that are judged through another quantity."""


def data_for(model):
    needs, rng = model.needs(model.options()), np.random.default_rng(0)
    truth = np.linspace(0, 1.5, LATTICE.size)
    if isinstance(needs, NeedsZMaps):
        return noisy_maps(LATTICE, 3 * truth, needs.fewest, rng)
    if isinstance(needs, NeedsSeries):
        return simulate(rng, LATTICE, truth)
    if isinstance(needs, NeedsCohort):
        return cohort_of(LATTICE, truth + rng.normal(size=(10, LATTICE.size)))
    return simulate_estimate(LATTICE, truth, rng)


def draws_of(model):
    """Some draws of the model's own chain."""
    draws = []

    class Recording(Sampler):
        def run_chains(self, start, **lengths):
            posterior, chains = super().run_chains(start, **lengths)
            draws.clear()
            for _ in range(48):
                chains[0].sweep()
                draws.append(copy.deepcopy(chains[0].draw()))
            return posterior, chains

    model.fit(data_for(model), model.options(), Recording(chains=1, warmup=25, draws=8))
    return draws


def quantities(draw):
    return {"effect": draw.effect, **draw.scalars, **draw.maps, **draw.events}


class Shuffled(Chain):
    """The draws in a random order, which mixes perfectly. One quantity may stay as it is in one of them."""

    def __init__(self, stream, draws, frozen=None, frozen_in=None):
        self.stream, self.draws, self.frozen = (
            stream,
            draws,
            frozen and {frozen: quantities(frozen_in)[frozen]},
        )
        self.sweep()

    def sweep(self):
        self.present = self.draws[int(draw_uniform(self.stream) * len(self.draws))]

    def draw(self):
        draw, frozen = self.present, self.frozen or {}
        scalars, maps, events = (
            {name: frozen.get(name, value) for name, value in own.items()}
            for own in (draw.scalars, draw.maps, draw.events)
        )
        return Draw(frozen.get("effect", draw.effect), scalars, maps, draw.checked, events)


@pytest.mark.parametrize("name", installed().models)
def test_chains_that_are_frozen_in_any_published_quantity_have_not_converged(name):
    draws = draws_of(installed().get(name))
    mixing = Sampler().run(lambda stream: Shuffled(stream, draws), warmup=0)
    assert mixing.converged
    for quantity in quantities(draws[0]):
        ordered = sorted(draws, key=lambda draw, own=quantity: np.sum(quantities(draw)[own]))
        lowest, highest = (quantities(draw)[quantity] for draw in (ordered[0], ordered[-1]))
        if (name, quantity) in STAND_INS:
            assert STAND_INS[name, quantity] in quantities(draws[0])
        elif np.any(lowest != highest):  # a fixed parameter has nothing to converge
            starts = [ordered[0], ordered[-1]] * 2
            frozen = Sampler(draws=mixing.draws).run(
                lambda stream, own=quantity, left=starts: Shuffled(stream, draws, own, left.pop()), warmup=0
            )
            assert not frozen.converged, quantity


class FewSlowVoxels(Chain):
    """Five voxels of a thousand are slow. Their effects are not clear, so no set of the sampler's own holds them."""

    def __init__(self, stream, size):
        self.stream, self.values = stream, new_normals(stream, size)
        self.correlation = np.float32(0.85) * (np.arange(size) < 5)

    def sweep(self):
        noise = new_normals(self.stream, self.values.size)
        self.values = self.correlation * self.values + np.sqrt(1 - self.correlation**2) * noise

    def draw(self):
        return Draw(self.values + np.float32(0.5))


class SureOfThem(Model):
    name = "slow"
    summary = citation = "A test"
    options = Options
    default_decision = "ppm"

    def needs(self, options):
        return NeedsEstimate()

    def fit(self, data, options, sampler):
        posterior = sampler.run(lambda stream: FewSlowVoxels(stream, data.lattice.size), warmup=0)
        return Fit(posterior, activation_probability=1.0 * (np.arange(data.lattice.size) < 5))


@pytest.mark.parametrize(("can_resume", "most_draws"), [(True, 8192), (False, 8192), (True, 320)])
def test_the_significant_voxels_are_sampled_on_or_named(tmp_path, monkeypatch, can_resume, most_draws):
    monkeypatch.setattr(SureOfThem, "can_resume", can_resume)
    monkeypatch.setitem(installed().models, "slow", SureOfThem())
    z = np.random.default_rng(0).normal(size=(10, 10, 10)).astype(np.float32)
    nib.Nifti1Image(z, np.diag([3.0, 3, 3, 1])).to_filename(tmp_path / "z.nii.gz")
    flags = ("--model", "slow", "--no-report", "--set", f"sampler.max_draws={most_draws}")
    assert map_command(tmp_path / "z.nii.gz", "--out", tmp_path / "out", *flags).code == 0
    sidecar = json.loads(next(tmp_path.glob("out/*stat-effect_desc-slow*.json")).read_text())
    ess, labels = (
        nib.load(next(tmp_path.glob(f"out/*stat-{stat}_desc-slow*.gz"))).get_fdata()
        for stat in ("ess", "decision")
    )
    assert np.count_nonzero(labels) == 5
    assert sidecar["Converged"] == (ess[labels != 0].min() > 400) == (most_draws > 320)
    assert any("of the significant voxels" in text for text in sidecar["Warnings"]) == (most_draws == 320)
