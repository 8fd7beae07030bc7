"""The problems, solvers and measurements behind benchmarks/run.py."""
