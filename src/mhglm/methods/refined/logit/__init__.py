"""The site update once more, for unweighted rows under the logit. docs/speed.md says what it buys.

It is `sites.update_sites` with the likelihood written out, so that all nodes share one loop and few exponentials. It
has no derivative.
"""
