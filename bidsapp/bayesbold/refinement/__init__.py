"""Learns a contrast's responses and shared noise. That takes a test, so it stands above the first level."""
