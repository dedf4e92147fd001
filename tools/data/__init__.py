"""Builds the real datasets of the tests and benchmarks from their public sources: make data"""
