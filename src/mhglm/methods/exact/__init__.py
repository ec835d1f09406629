"""Maximum likelihood by Newton's method, with each group's effects integrated out by adaptive quadrature."""
