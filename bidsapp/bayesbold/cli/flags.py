"""The two command lines. A flag's `dest` is the config key that it sets."""

import argparse
from pathlib import Path
from typing import Any, NoReturn

from bayesbold import __version__
from bayesbold.errors import UsageError

LEVELS = {"participant": "participant", "subject": "participant", "group": "group", "dataset": "group"}
"""BEP027 has names of its own for the levels."""
NOT_CONFIG = (
    "bids_dir",
    "out_dir",
    "level",
    "zmaps",
    "dof",
    "config",
    "set",
    "contrast",
    "demo",
    "list_models",
    "bids_exec_spec",
)


class Parser(argparse.ArgumentParser):
    def __init__(self, prog: str, description: str) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            prog, description=description, allow_abbrev=False, argument_default=argparse.SUPPRESS
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def _file(group: Any, *flags: str, help: str, metavar: str = "FILE", **more: Any) -> None:
    group.add_argument(*flags, type=Path, metavar=metavar, help=help, **more)


def _names(group: Any, *flags: str, help: str, metavar: str = "LABEL", **more: Any) -> None:
    group.add_argument(*flags, nargs="+", action="extend", metavar=metavar, help=help, **more)


def _number(group: Any, *flags: str, dest: str, help: str) -> None:
    group.add_argument(*flags, dest=dest, type=int, metavar="N", help=help)


def _switch(group: Any, *flags: str, help: str, **more: Any) -> None:
    group.add_argument(*flags, action="store_true", help=help, **more)


def _derivatives(text: str) -> Path:
    name, equals, path = text.partition("=")
    return Path(
        path
        if equals and name.replace("-", "").replace("_", "").isalnum() and not Path(text).exists()
        else text
    )


def bids_parser() -> Parser:
    parser = Parser(
        "bayesbold", "Bayesian analysis of task fMRI: a BIDS dataset in, posterior maps and a report out."
    )
    _file(parser, "bids_dir", nargs="?", default=None, metavar="BIDS_DIR", help="the raw BIDS dataset")
    _file(parser, "out_dir", nargs="?", default=None, metavar="OUT_DIR", help="where the derivatives go")
    parser.add_argument(
        "level", nargs="?", default=None, metavar="{participant,group}", help="the level of analysis"
    )
    _file(
        parser, "--demo", metavar="OUT_DIR", help="simulate a small dataset with known truth, and analyse it"
    )
    _switch(parser, "--bids-exec-spec", help="print the Boutiques descriptor")

    selection = parser.add_argument_group("selection")
    _names(
        selection,
        "--participant-label",
        "--participant_label",
        help="subjects, as sub-01 or 01 (default: all)",
    )
    _names(selection, "--session-label", "--session_label", help="sessions (default: all)")
    _names(selection, "--task", "--task-id", help="tasks (default: all)")
    _file(selection, "--bids-filter-file", help="JSON with pybids filters under bold and t1w")

    design = parser.add_argument_group("data and design")
    design.add_argument(
        "--contrast",
        action="extend",
        nargs="+",
        metavar="NAME=EXPR",
        help="e.g. places=house+scene-face-body; repeatable (default: each condition against baseline)",
    )
    _file(design, "--stats-model", help="a BIDS Stats Model, whose run level sets the design")
    _switch(design, "--per-run", help="one result per run, in place of a task's runs combined")
    design.add_argument(
        "--derivatives", type=_derivatives, metavar="[NAME=]PATH", help="use fMRIPrep's output"
    )
    design.add_argument("--space", metavar="NAME", help="native (the default), T1w or a template's name")
    _names(
        design,
        "--ignore",
        metavar="STEP",
        choices=["motion", "slicetiming", "t1w"],
        help="skip motion, slicetiming or t1w",
    )

    running = _add_shared(parser)
    _number(
        running,
        "--mem-mb",
        "--mem_mb",
        "--mem",
        dest="execution.mem_mb",
        help="memory limit in MB (default: the job's)",
    )
    _file(
        running, "-w", "--work-dir", dest="execution.work_dir", metavar="DIR", help="where temporary files go"
    )
    running.add_argument(
        "--scheduler",
        dest="execution.scheduler",
        metavar="WHERE",
        help="a Dask scheduler's address or file, or slurm",
    )
    _switch(
        running,
        "--skip-bids-validation",
        "--skip_bids_validator",
        "--skip_bids_validation",
        dest="execution.skip_bids_validation",
        help="do not run the BIDS validator",
    )
    _switch(
        running,
        "--dry-run",
        dest="execution.dry_run",
        help="print the runs, designs and memory needed, and stop",
    )
    _switch(
        running,
        "--reports-only",
        dest="execution.reports_only",
        help="rebuild the reports from the derivatives",
    )
    return parser


def map_parser() -> Parser:
    parser = Parser("bayesbold-map", "Fit a model to unsmoothed Z maps made by FSL, SPM or other software.")
    _file(
        parser,
        "zmaps",
        nargs="*",
        default=[],
        metavar="ZMAP",
        help="for a model of two resolutions, the finer comes first",
    )
    _file(parser, "--out", dest="out_dir", metavar="DIR", help="where the maps and report.html go")
    parser.add_argument(
        "--dof", type=float, metavar="N", help="the maps are t maps with these degrees of freedom"
    )
    _add_shared(parser)
    return parser


def _add_shared(parser: Parser) -> Any:
    """Returns the last group, for the flags that only one command has."""
    parser.add_argument("--version", action="version", version=f"bayesbold {__version__}")
    _switch(parser, "--list-models", help="list the installed models")

    model = parser.add_argument_group("model and decision")
    _names(model, "--model", metavar="NAME", help="the models to fit (default: spatial)")
    model.add_argument(
        "--decision",
        dest="decision.rule",
        choices=["calibrated", "ppm", "fdr", "loss", "excursion"],
        help="how voxels are marked (default: the model's own)",
    )
    _file(model, "--mask", help="the voxels to analyse")
    _file(model, "--lesion-mask", help="outlined in the figures; each cluster gets its distance from it")
    _file(
        model, "--atlas", help="a label image: names for clusters, and parcels for the models that take them"
    )
    model.add_argument(
        "--prior-map", metavar="FILE|gm", help="prior probabilities of activation, or gm for grey matter"
    )
    _switch(model, "--allow-smoothed", help="fit Z-map models even to maps that look smoothed")

    sampler = parser.add_argument_group("sampler")
    _number(sampler, "--chains", dest="sampler.chains", help="chains (default: 4)")
    _number(sampler, "--warmup", dest="sampler.warmup", help="sweeps to discard (default: the model's own)")
    _number(
        sampler, "--draws", dest="sampler.draws", help="a fixed number per chain (default: until converged)"
    )
    _number(sampler, "--random-seed", dest="sampler.random_seed", help="the seed (default: 0)")

    running = parser.add_argument_group("running")
    _file(running, "--config", help="settings in JSON, YAML or TOML; flags win")
    running.add_argument(
        "--set",
        action="extend",
        nargs="+",
        metavar="KEY=VALUE",
        help="any config key, e.g. design.hrf=glover; repeatable",
    )
    _number(
        running,
        "--nprocs",
        "--n-cpus",
        "--n_cpus",
        "--nthreads",
        dest="execution.nprocs",
        help="threads (default: every core that the job may use)",
    )
    _switch(running, "--no-report", dest="execution.no_report", help="write no report")
    _switch(
        running,
        "--overwrite",
        dest="execution.overwrite",
        help="replace results that came from other inputs or options",
    )
    return running


def config_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    flags = {key: value for key, value in arguments.items() if key not in NOT_CONFIG}
    contrasts: dict[str, str] = {}
    for text in arguments.get("contrast", []):
        name, equals, expression = (part.strip() for part in text.partition("="))
        if not (name and equals and expression):
            raise UsageError(f"--contrast takes NAME=EXPRESSION, not '{text}'")
        if contrasts.setdefault(name, expression) != expression:
            raise UsageError(f"the contrast '{name}' is given twice")
    return flags | ({"contrasts": contrasts} if contrasts else {})
