"""Bayesian analysis of task fMRI with spatial priors."""

from importlib.metadata import version

__version__ = version("bayesbold")
