import json

import jsonschema
import pytest

from bayesbold.cli.flags import bids_parser, config_flags
from bayesbold.config.loading import load_config
from bayesbold.config.models import choose_models, json_schema
from bayesbold.errors import UsageError
from tests.support.tools import ROOT
from tools.generate import generated

FILES = {
    "a.json": '{"model": ["voxelwise"], "participant_label": ["010"], "design": {"hrf": "glover", "spike_mm": null}}',
    "a.yaml": "format_version: 1\nmodel: voxelwise\n"
    "participant_label: [010]\ndesign:\n  hrf: glover\n  spike_mm: null\n",
    "a.toml": 'model = ["voxelwise"]\nparticipant_label = ["010"]\n[design]\nhrf = "glover"\nspike_mm = "null"\n',
}


@pytest.mark.parametrize("name", FILES)
@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_every_format_gives_the_same_config(tmp_path, name, encoding):
    (tmp_path / name).write_text(FILES[name], encoding=encoding, newline="\r\n")
    config = load_config(tmp_path / name)
    assert (config.model, config.participant_label) == (["voxelwise"], ["010"])
    assert (config.design.hrf, config.design.spike_mm) == ("glover", None)


def test_flags_win_over_set_which_wins_over_the_file(tmp_path):
    (tmp_path / "a.yaml").write_text("sampler: {chains: 2, warmup: 3, draws: 40}")
    flags = config_flags(vars(bids_parser().parse_args(["--draws", "60"])))
    sampler = load_config(tmp_path / "a.yaml", ["sampler.warmup=5", "sampler.draws=50"], flags).sampler
    assert (sampler.chains, sampler.warmup, sampler.draws) == (2, 5, 60)


def test_paths_in_a_file_are_relative_to_it(tmp_path):
    (tmp_path / "a.yaml").write_text("mask: masks/brain.nii\nprior_map: gm")
    config = load_config(tmp_path / "a.yaml")
    assert (config.mask, config.prior_map) == (tmp_path / "masks/brain.nii", "gm")


@pytest.mark.parametrize(
    ("assignment", "message"),
    [
        ("sampler.chain=2", "unknown config key 'sampler.chain' \\(did you mean 'sampler.chains'"),
        ("sampler.chains=0", "sampler.chains: Input should be greater"),
        ("decision.threshold=nan", "finite"),
        ("models.spatial.precision_rat=1", "did you mean 'models.spatial.precision_rate'"),
        ("models.voxelwise.prior_precision=-1", "models.voxelwise.prior_precision"),
        ("models.nope.x=1", "unknown model 'nope'"),
        ("chains", "KEY=VALUE"),
    ],
)
def test_a_bad_setting_is_named(assignment, message):
    with pytest.raises(UsageError, match=message):
        choose_models(load_config(None, [assignment]))


@pytest.mark.parametrize(
    ("name", "text"), [("a.json", '{"task": "a", "task": "b"}'), ("a.yaml", "task: a\ntask: b")]
)
def test_a_key_given_twice_is_refused(tmp_path, name, text):
    (tmp_path / name).write_text(text)
    with pytest.raises(UsageError, match="'task' is given twice"):
        load_config(tmp_path / name)


def test_the_schema_checks_a_models_own_options():
    jsonschema.validate(json.loads(FILES["a.json"]), json_schema())
    with pytest.raises(jsonschema.ValidationError):
        jsonschema.validate({"models": {"spatial": {"precision_rate": -1}}}, json_schema())


def test_generated_files_are_in_step_with_the_code():
    stale = [name for name, text in generated().items() if (ROOT / name).read_text(encoding="utf-8") != text]
    assert not stale, "run `make schemas`"
