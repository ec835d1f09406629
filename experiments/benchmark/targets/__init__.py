"""mhglm against its first release and its fastest peers: `python -m experiments.benchmark.targets --help`."""
