"""One design with many responses, which are given or drawn."""
