"""Adding runs, or a table's samples, to a result."""
