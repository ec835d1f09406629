"""The estimator of Perry (2017). Start at `method`, which follows the steps of its section 3.4."""
