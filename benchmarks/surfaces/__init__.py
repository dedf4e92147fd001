"""Studies on the cortical surface: python -m benchmarks.surfaces STUDY"""
