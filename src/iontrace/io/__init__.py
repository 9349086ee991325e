"""Files in and out. Knows the schema, and nothing of the science."""
