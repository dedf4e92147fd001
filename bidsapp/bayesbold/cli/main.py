"""The commands `bayesbold`, `bayesbold-map`, `bayesbold-group` and `bayesbold-dicom`."""

import io
import json
import logging
import signal
import sys
import threading
from collections.abc import Callable, Sequence
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from bayesbold.cli.flags import LEVELS, bids_parser, config_flags, dicom_parser, group_parser, map_parser
from bayesbold.cli.terminal import one_line, terminal
from bayesbold.errors import BayesBoldError, Failures, InputOutputError, UnknownLevelError, UsageError
from bayesbold.resources import (
    cap_library_threads,
    collect_garbage_seldom,
    ensure_home,
    ensure_temporary_folder,
    reuse_freed_memory,
)

if TYPE_CHECKING:
    from bayesbold.config.schema import Config

INTERRUPTED = 130


def main(argv: Sequence[str] | None = None) -> int:
    """Run `bayesbold`, and return its exit code."""
    return guarded(lambda: _bids_command(vars(bids_parser().parse_args(argv))))


def map_main(argv: Sequence[str] | None = None) -> int:
    """Run `bayesbold-map`, and return its exit code."""
    return guarded(lambda: _map_command(vars(map_parser().parse_args(argv))))


def group_main(argv: Sequence[str] | None = None) -> int:
    """Run `bayesbold-group`, and return its exit code."""
    return guarded(lambda: _group_command(vars(group_parser().parse_args(argv))))


def dicom_main(argv: Sequence[str] | None = None) -> int:
    """Run `bayesbold-dicom`, and return its exit code."""
    return guarded(lambda: _dicom_command(vars(dicom_parser().parse_args(argv))))


def guarded(command: Callable[[], Failures]) -> int:
    """Each failure is one line. The exit code is the first one's."""
    # The work runs on our own threads, each of which must keep BLAS to itself.
    cap_library_threads(1)
    collect_garbage_seldom()
    reuse_freed_memory()
    ensure_home()
    # matplotlib complains at length when it has no writable home, and then works.
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    if isinstance(sys.stdout, io.TextIOWrapper):  # a job's locale may lack the letters of a name
        sys.stdout.reconfigure(errors="backslashreplace")
    if threading.current_thread() is threading.main_thread():
        # A scheduler's stop cleans up as Ctrl-C does.
        signal.signal(signal.SIGTERM, signal.default_int_handler)
    try:
        failures = command()
    except BayesBoldError as error:
        failures = [error]
    except OSError as error:
        failures = [
            InputOutputError(f"{error.filename or 'input or output failed'}: {error.strerror or error}")
        ]
    except KeyboardInterrupt:
        print(
            "interrupted; finished results are kept, and the same command goes on from them", file=sys.stderr
        )
        return INTERRUPTED
    for line in dict.fromkeys(map(one_line, failures)):
        print(f"error: {line}", file=sys.stderr)
    return failures[0].exit_code if failures else 0


def _config(arguments: dict[str, Any]) -> "Config":
    from bayesbold.config.loading import load_config

    config = load_config(arguments.get("config"), arguments.get("set", []), config_flags(arguments))
    ensure_temporary_folder(config.execution.work_dir)
    return config


def _bids_command(arguments: dict[str, Any]) -> Failures:
    if arguments.get("list_models"):
        return _list_models()
    if arguments.get("bids_exec_spec"):
        from bayesbold.cli.boutiques import descriptor

        print(json.dumps(descriptor(), indent=2))
        return []
    if "demo" in arguments:
        if arguments["bids_dir"]:
            raise UsageError("--demo makes its own dataset, and takes no BIDS_DIR; use one or the other")
        from bayesbold.demo import run_demo

        with terminal() as on_progress:
            return run_demo(arguments["demo"].absolute(), _config(arguments), on_progress)
    if arguments["level"] is None:
        raise UsageError("BIDS_DIR, OUT_DIR and the level are needed (see bayesbold --help)")
    if arguments["level"] not in LEVELS:
        raise UnknownLevelError(f"unknown level '{arguments['level']}'; use participant or group")
    from bayesbold.workflow.levels import run_level

    bids_dir, out_dir, level = arguments["bids_dir"], arguments["out_dir"], LEVELS[arguments["level"]]
    with terminal() as on_progress:
        return run_level(bids_dir, out_dir, level, _config(arguments), on_progress)


def _map_command(arguments: dict[str, Any]) -> Failures:
    if arguments.get("list_models"):
        return _list_models()
    if not arguments["zmaps"] or "out_dir" not in arguments:
        raise UsageError("at least one ZMAP and --out are needed (see bayesbold-map --help)")
    with terminal() as on_progress:
        config = _config(arguments)
        from bayesbold.workflow.maps import run_maps

        return run_maps(arguments["zmaps"], arguments["out_dir"], arguments.get("dof"), config, on_progress)


def _group_command(arguments: dict[str, Any]) -> Failures:
    if arguments.get("list_models"):
        return _list_models()
    if not arguments["effects"] or "out_dir" not in arguments:
        raise UsageError("the subjects' EFFECT maps and --out are needed (see bayesbold-group --help)")
    with terminal() as on_progress:
        config = _config(arguments)
        from bayesbold.workflow.group import EffectFiles, run_effect_maps

        files = EffectFiles(
            arguments["effects"], arguments.get("variances", []), arguments.get("participants")
        )
        return run_effect_maps(files, arguments["out_dir"], config, on_progress)


def _dicom_command(arguments: dict[str, Any]) -> Failures:
    if find_spec("highdicom") is None:
        raise UsageError(
            "bayesbold-dicom needs the `dicom` extra of BayesBOLD: pip install '.[dicom]' in its clone"
        )
    from bayesbold.dicom.export import Selection, export_dicom

    results, reference, out_dir = (arguments.pop(key) for key in ("results", "reference", "out_dir"))
    overwrite = arguments.pop("overwrite", False)
    with terminal():
        return export_dicom(results, reference, out_dir, Selection(**arguments), overwrite)


def _list_models() -> Failures:
    from bayesbold.plugin.registry import installed

    for name, model in installed().models.items():
        print(f"{name:14}{model.summary}")
    for failure in installed().failures:
        print(f"warning: {one_line(failure)}", file=sys.stderr)
    return []
