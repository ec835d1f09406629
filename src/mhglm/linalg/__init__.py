"""Small dense algebra, and factorisations with safe derivatives."""
