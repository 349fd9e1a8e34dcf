"""The cases of benchmark.py. Each yields lines of figures."""
