"""Regressors, contrasts, prewhitening, the classical fit and its null maps, for runs and for cohorts."""
