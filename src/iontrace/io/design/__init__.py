"""Experimental designs, in each format."""
