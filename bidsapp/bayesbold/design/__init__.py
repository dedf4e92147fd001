"""Regressors, contrasts, whitening and the classical fit."""
