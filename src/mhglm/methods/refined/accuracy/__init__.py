"""How far a fit on sites is from the exact one, and its standard errors."""
