"""Delimited text, workbooks and parquet, however they were saved."""
