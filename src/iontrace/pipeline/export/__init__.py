"""A result's tables, for other tools."""
