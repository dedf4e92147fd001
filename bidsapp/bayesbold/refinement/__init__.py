"""Learns a contrast's latencies and shared noise. That takes a test, so it stands above the first level."""
