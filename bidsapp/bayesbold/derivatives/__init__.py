"""Names, typed sidecars and fingerprints: the only code that writes or reads results."""
