"""All that is about XLA and hosts, and nothing about statistics."""
