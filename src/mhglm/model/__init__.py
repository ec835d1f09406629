"""A model fitted to a table: what it holds, predicts, prints, draws and saves."""
