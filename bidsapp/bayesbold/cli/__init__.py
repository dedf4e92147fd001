"""Flags to a Config, progress and exit codes. Nothing heavy is imported until it is needed."""
