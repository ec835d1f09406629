"""The ways to fit a model, each written once against `Engine` and `Solver`."""
