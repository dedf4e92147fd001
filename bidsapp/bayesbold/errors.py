"""Failures that the user can mend. Each carries its BEP027 exit code."""

from collections.abc import Iterator
from contextlib import contextmanager


class BayesBoldError(Exception):
    """Shown to the user as one line, without a traceback."""

    exit_code = 1
    run: str | None = None
    """The name of the one run that is at fault, if the others can go on without it."""


class InvalidBidsError(BayesBoldError):
    """The dataset breaks the BIDS specification."""

    exit_code = 16


class UnknownLevelError(BayesBoldError):
    """The level of analysis is not one of ours."""

    exit_code = 17


class NothingSelectedError(BayesBoldError):
    """The selection matches no subject or run."""

    exit_code = 18


class UsageError(BayesBoldError):
    """A flag, key, model or contrast is wrong."""

    exit_code = 64


class DataError(BayesBoldError):
    """The data cannot be analysed as asked; the message says why."""

    exit_code = 65


class DispensableRunError(DataError):
    """Nobody can mend the run, or needs to. Beside good runs, leaving it out is a warning and no failure."""


class AbortedRunError(DispensableRunError):
    """A run ends long before its events do."""


class MissingInputError(BayesBoldError):
    """A file or folder that is needed is not there."""

    exit_code = 66


class OutputError(BayesBoldError):
    """The output cannot be written, or would replace a different result."""

    exit_code = 73


class InputOutputError(BayesBoldError):
    """Reading or writing failed."""

    exit_code = 74


Failures = list[BayesBoldError]


@contextmanager
def keep_going(failures: Failures) -> Iterator[None]:
    """A failure within the block is added to `failures`, and costs only that block."""
    try:
        yield
    except BayesBoldError as error:
        failures.append(error)


@contextmanager
def blaming(run: str) -> Iterator[None]:
    """A failure within the block is that run's."""
    try:
        yield
    except BayesBoldError as error:
        error.run = run
        raise
