"""Failures that the user can mend. Each carries its BEP027 exit code."""


class BayesBoldError(Exception):
    """Shown to the user as one line, without a traceback."""

    exit_code = 1


class InvalidBidsError(BayesBoldError):
    exit_code = 16


class UnknownLevelError(BayesBoldError):
    exit_code = 17


class NothingSelectedError(BayesBoldError):
    exit_code = 18


class UsageError(BayesBoldError):
    exit_code = 64


class DataError(BayesBoldError):
    """The data cannot be analysed as asked; the message says why."""

    exit_code = 65


class MissingInputError(BayesBoldError):
    exit_code = 66


class OutputError(BayesBoldError):
    exit_code = 73


class InputOutputError(BayesBoldError):
    exit_code = 74
