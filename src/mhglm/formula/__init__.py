"""From a formula and a table to the design, the groups and the response."""
