"""Studies and benchmarks of mhglm. Run each as `python -m experiments.NAME` from the checkout."""
