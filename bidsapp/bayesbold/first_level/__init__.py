"""From a run's time series to a contrast's estimate and its null maps."""
