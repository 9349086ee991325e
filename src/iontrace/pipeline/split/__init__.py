"""Splitting the chimeric spectra of whole runs."""
