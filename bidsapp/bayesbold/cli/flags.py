"""The command lines. A flag's `dest` is the config key that it sets."""

import argparse
from functools import partialmethod
from pathlib import Path
from typing import Any, NoReturn

from bayesbold import __version__
from bayesbold.errors import UsageError

LEVELS = {"participant": "participant", "subject": "participant", "group": "group", "dataset": "group"}
"""BEP027 has names of its own for the levels."""
_POSITIONS = {"bids_dir", "out_dir", "level", "zmaps", "effects", "variances", "participants"}
_VOLUME = "of a file with several volumes: a number from 0, or AFNI's label"
NOT_CONFIG = {*_POSITIONS, "dof", "config", "set", "contrast", "demo", "list_models", "bids_exec_spec"}


class Parser(argparse.ArgumentParser):
    """Raises `UsageError` where argparse would exit, and leaves out the flags that were not given."""

    def __init__(self, prog: str, description: str) -> None:
        # An abbreviation that works today would break when a flag is added.
        super().__init__(
            prog, description=description, allow_abbrev=False, argument_default=argparse.SUPPRESS
        )

    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


class _Group:
    """Adds flags by their kind. `flags` holds a flag and its aliases, and `key` the config key if it has a section."""

    def __init__(self, parser: Parser, title: str | None = None) -> None:
        self._group = parser.add_argument_group(title) if title else parser

    def text(self, flags: str, help: str, key: str | None = None, **more: Any) -> None:
        more |= {"dest": key} if key else {}
        self._group.add_argument(*flags.split(), help=help, **more)

    file = partialmethod(text, type=Path, metavar="FILE")
    names = partialmethod(text, nargs="+", action="extend", metavar="LABEL")
    number = partialmethod(text, type=int, metavar="N")
    switch = partialmethod(text, action="store_true")


def _derivatives(text: str) -> Path:
    name, equals, path = text.partition("=")
    is_named = equals and name.replace("-", "").replace("_", "").isalnum() and not Path(text).exists()
    return Path(path if is_named else text)


def bids_parser() -> Parser:
    """Of `bayesbold`."""
    parser = Parser(
        "bayesbold", "Bayesian analysis of task fMRI: a BIDS dataset in, posterior maps and a report out."
    )
    add = _Group(parser)
    add.file("bids_dir", "the raw BIDS dataset", nargs="?", default=None, metavar="BIDS_DIR")
    add.file("out_dir", "where the derivatives go", nargs="?", default=None, metavar="OUT_DIR")
    add.text("level", "the level of analysis", nargs="?", default=None, metavar="{participant,group}")
    add.file("--demo", "simulate a small dataset with known truth, and analyse it", metavar="OUT_DIR")
    add.switch("--bids-exec-spec", "print the Boutiques descriptor")

    add = _Group(parser, "selection")
    add.names("--participant-label --participant_label", "subjects, as sub-01 or 01 (default: all)")
    add.names("--session-label --session_label", "sessions (default: all)")
    add.names("--task --task-id", "tasks (default: all)")
    add.file("--bids-filter-file", "JSON with pybids filters under bold and t1w")

    add = _Group(parser, "data and design")
    example = (
        "e.g. places=house-face, or the F contrast 'any=a-b, b-c' (default: each condition against baseline)"
    )
    add.names("--contrast", example, metavar="NAME=EXPR")
    add.file("--stats-model", "a BIDS Stats Model, which sets the design of each level")
    add.switch("--per-run", "one result per run, in place of a task's runs combined")
    add.names("--combine", "also combine runs that differ in dir, acq, ses, ce or rec", metavar="ENTITY")
    add.text("--derivatives", "use fMRIPrep's output", type=_derivatives, metavar="[NAME=]PATH")
    add.text(
        "--space",
        "native (the default), T1w, a template, or a surface such as fsaverage5 or fsLR",
        metavar="NAME",
    )
    steps = ["motion", "slicetiming", "t1w", "fieldmaps"]
    add.names("--ignore", "skip motion, slicetiming, t1w or fieldmaps", metavar="STEP", choices=steps)

    add = _add_shared(parser)
    add.number("--mem-mb --mem_mb --mem", "memory limit in MB (default: the job's)", "execution.mem_mb")
    add.file("-w --work-dir", "where temporary files go", "execution.work_dir", metavar="DIR")
    where = "a Dask scheduler's address or file, or slurm"
    add.text("--scheduler", where, "execution.scheduler", metavar="WHERE")
    spellings = "--skip-bids-validation --skip_bids_validator --skip_bids_validation"
    add.switch(spellings, "do not run the BIDS validator", "execution.skip_bids_validation")
    add.switch("--dry-run", "print the runs, designs and memory needed, and stop", "execution.dry_run")
    add.switch("--reports-only", "rebuild the reports from the derivatives", "execution.reports_only")
    return parser


def map_parser() -> Parser:
    """Of `bayesbold-map`."""
    parser = Parser("bayesbold-map", "Fit a model to unsmoothed Z maps made by FSL, SPM or other software.")
    add = _Group(parser)
    order = "for a model of two resolutions, the finer comes first"
    add.file("zmaps", order, nargs="*", default=[], metavar="ZMAP")
    add.file("--out", "where the maps and report.html go", "out_dir", metavar="DIR")
    add.number("--dof", "the maps are t maps with these degrees of freedom", type=float)
    add.text("--volume", _VOLUME, metavar="WHICH")
    _add_shared(parser)
    return parser


def group_parser() -> Parser:
    """Of `bayesbold-group`."""
    parser = Parser(
        "bayesbold-group", "A second-level analysis of effect maps made by FSL, SPM, AFNI or nilearn."
    )
    add = _Group(parser)
    add.file(
        "effects", "one for each subject, such as cope1 or con_0001", nargs="*", default=[], metavar="EFFECT"
    )
    add.file("--out", "where the maps and report.html go", "out_dir", metavar="DIR")
    add.file("--variances", "each effect's variance, such as varcope1", nargs="+", action="extend")
    add.file("--participants", "a table with participant_id, for group.covariates", metavar="TSV")
    add.text("--volume", _VOLUME, metavar="WHICH")
    _add_shared(parser)
    return parser


def dicom_parser() -> Parser:
    """Of `bayesbold-dicom`."""
    parser = Parser(
        "bayesbold-dicom", "Export one subject's activation maps to DICOM, for research use only."
    )
    add = _Group(parser)
    add.file("results", "the participant level's output, in native or T1w space", metavar="OUT_DIR")
    add.file("--reference", "the DICOM series of the T1w image", required=True, metavar="DICOM_DIR")
    add.file("--out", "where the DICOM files go; not within OUT_DIR", "out_dir", required=True, metavar="DIR")
    add.names("--participant-label", "subjects to consider (default: the one whose T1w image matches)")
    add.names("--task", "tasks (default: all)")
    add.names("--contrast", "contrasts, by name (default: all)", metavar="NAME")
    add.names("--model", "models (default: the primary one)", metavar="NAME")
    add.switch("--overwrite", "replace an earlier export")
    parser.add_argument("--version", action="version", version=f"bayesbold {__version__}")
    return parser


def _add_shared(parser: Parser) -> _Group:
    """Returns the last group, for the flags that only one command has."""
    parser.add_argument("--version", action="version", version=f"bayesbold {__version__}")
    _Group(parser).switch("--list-models", "list the installed models")

    add = _Group(parser, "model and decision")
    add.names(
        "--model",
        "the models to fit (default: sparse; for a group, multiscale)",
        metavar="NAME",
    )
    rules = ["cluster", "calibrated", "ppm", "fdr", "loss", "excursion"]
    add.text(
        "--decision",
        "how significant voxels are chosen (default: the model's own)",
        "decision.rule",
        choices=rules,
    )
    add.file("--mask", "the voxels or vertices to analyse")
    add.file("--mesh", "for data on a surface, each hemisphere's midthickness", nargs="+", action="extend")
    add.file("--lesion-mask", "outlined in the figures; each cluster gets its distance from it")
    add.file("--atlas", "a label image: names for clusters, and parcels for the models that take them")
    add.names(
        "--laterality-regions",
        "limit the laterality index to the atlas's regions with these names",
        metavar="NAME",
    )
    add.text("--prior-map", "prior probabilities of activation, or gm for grey matter", metavar="FILE|gm")
    add.switch("--allow-smoothed", "fit Z-map models even to maps that look smoothed")

    add = _Group(parser, "sampler")
    add.number("--chains", "chains (default: 4)", "sampler.chains")
    add.number("--warmup", "sweeps to discard (default: the model's own)", "sampler.warmup")
    add.number("--draws", "a fixed number per chain (default: until converged)", "sampler.draws")
    add.number("--random-seed", "the seed (default: 0)", "sampler.random_seed")

    add = _Group(parser, "running")
    add.file("--config", "settings in JSON, YAML or TOML; flags win")
    add.names("--set", "any config key, e.g. design.hrf=glover; repeatable", metavar="KEY=VALUE")
    threads = "threads (default: every core that the job may use)"
    add.number("--nprocs --n-cpus --n_cpus --nthreads", threads, "execution.nprocs")
    add.switch("--no-report", "write no report", "execution.no_report")
    add.switch("--overwrite", "replace results of other inputs, options or versions", "execution.overwrite")
    return add


def config_flags(arguments: dict[str, Any]) -> dict[str, Any]:
    """The parsed arguments that are settings, under their dotted keys."""
    flags = {key: value for key, value in arguments.items() if key not in NOT_CONFIG}
    contrasts: dict[str, str] = {}
    for text in arguments.get("contrast", []):
        name, equals, expression = (part.strip() for part in text.partition("="))
        if not (name and equals and expression):
            raise UsageError(f"--contrast takes NAME=EXPRESSION, not '{text}'")
        if contrasts.setdefault(name, expression) != expression:
            raise UsageError(f"the contrast '{name}' is given twice")
    return flags | ({"contrasts": contrasts} if contrasts else {})
