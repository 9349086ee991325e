"""Ion tables, as search tools write them."""
