"""One reading of a table, whichever way it comes. `reading.read_table` is the way in."""
