"""`bayesbold --demo`: simulate a dataset, analyse it, and compare the maps with the truth and with smoothing."""

import logging
from pathlib import Path

from bayesbold.config.schema import Config
from bayesbold.demo.comparison import compare
from bayesbold.demo.simulation import write_demo_dataset
from bayesbold.derivatives.description import Output
from bayesbold.errors import Failures
from bayesbold.sampler.runner import OnProgress
from bayesbold.workflow.levels import run_level
from bayesbold.workflow.settings import check_config

log = logging.getLogger("bayesbold")


def run_demo(out_dir: Path, config: Config, on_progress: OnProgress) -> Failures:
    """The dataset goes to `sourcedata/demo` within `out_dir`."""
    check_config(config)
    Output(out_dir, {}).check()
    raw = out_dir / "sourcedata" / "demo"
    log.info("simulating a dataset in %s", raw)
    write_demo_dataset(raw)
    failures = run_level(raw, out_dir, "participant", config, on_progress)
    compare(raw, out_dir, config)
    return failures
