"""The zarr store: its layout, tiles and completion records. Knows the schema, and nothing of the science."""
