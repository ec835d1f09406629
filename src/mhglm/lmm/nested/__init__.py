"""The solver for one factor, or for nested ones."""
