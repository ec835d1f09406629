"""Fits on many devices, processes or machines."""
