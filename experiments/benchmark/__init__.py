"""mhglm and its peers side by side: `python -m experiments.benchmark --help`."""
