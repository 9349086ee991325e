"""Writers of tables for other tools. Each holds one block of cells at a time."""
