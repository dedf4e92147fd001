"""A model that asks for the cohort sees every subject."""

import numpy as np
import pytest

import bayesbold
from bayesbold.plugin import Fit, Model, NeedsCohort, Options
from bayesbold.plugin.registry import installed
from bayesbold.sampler import Chain, Draw, fill_normal

SHAPE = (10, 10, 8)


class Flat(Chain):
    """Independent normal draws."""

    def __init__(self, mean, sd, stream):
        self.mean, self.sd, self.stream = mean, sd, stream
        self.noise = np.zeros(len(mean), np.float32)

    def sweep(self):
        fill_normal(self.stream, self.noise)

    def draw(self):
        return Draw(np.float32(self.mean + self.sd * self.noise))


class WeightedLeastSquares(Model):
    name = "weighted"
    summary = "Weighted least squares over the subjects"
    citation = "none"
    options = Options

    def needs(self, options):
        return NeedsCohort()

    def fit(self, data, options, sampler):
        self.given = data
        weights = data.has_data / np.where(data.has_data, data.variances, 1)
        covariances = np.linalg.inv(np.einsum("si,sv,sj->vij", data.design, weights, data.design))
        (row,) = data.term
        mean = np.einsum("i,vij,sj,sv->v", row, covariances, data.design, weights * data.effects)
        sd = np.sqrt(covariances @ row @ row)
        return Fit(sampler.run(lambda stream: Flat(mean, sd, stream), warmup=0))


@pytest.fixture
def model(monkeypatch):
    monkeypatch.setitem(installed().models, "weighted", model := WeightedLeastSquares())
    return model


def test_it_gets_the_maps_their_variances_the_design_and_the_term(model):
    is_patient = np.repeat([0.0, 1.0], 7)
    cube = np.pad(np.ones((4, 4, 4)), [(3, 3), (3, 3), (2, 2)])
    variances = np.linspace(0.5, 2, 14)[:, None, None, None] * np.ones(SHAPE)
    noise = np.sqrt(variances) * np.random.default_rng(0).normal(size=variances.shape)
    effects = noise + 4 * is_patient[:, None, None, None] * cube
    effects[0, 0] = np.nan
    design = {"controls": 1 - is_patient, "patients": is_patient}

    results = bayesbold.fit_group(
        list(effects),
        design,
        {"more": "patients - controls"},
        variance_maps=list(variances),
        model="weighted",
    )

    cohort = model.given
    in_order = np.array([cohort.lattice.from_volume(each) for each in effects])
    np.testing.assert_array_equal(cohort.has_data, np.isfinite(in_order))
    np.testing.assert_allclose(cohort.effects, np.nan_to_num(in_order), rtol=1e-6)
    np.testing.assert_allclose(cohort.variances.max(axis=1), np.linspace(0.5, 2, 14), rtol=1e-6)
    assert cohort.term.tolist() == [[-1, 1]]
    assert len(set(cohort.subjects)) == 14
    assert np.ptp(cohort.variance_groups[:7]) == 0 != cohort.variance_groups[0] - cohort.variance_groups[7]
    result = results["more"]
    assert result.metadata["Model"] == {"Name": "group", "Summary": model.summary, "Citation": "none"}
    assert result.maps["effect"].get_fdata()[cube > 0].mean() == pytest.approx(4, abs=0.3)
    assert (result.maps["decision"].get_fdata()[cube > 0] == 1).mean() > 0.9


def test_it_is_refused_where_there_is_no_group(model, study):
    assert "use it at the group level" in study.add().run("--model", "weighted").error
    with pytest.raises(bayesbold.BayesBoldError, match="needs the maps of a group"):
        bayesbold.fit_maps(np.ones(SHAPE), "weighted")
