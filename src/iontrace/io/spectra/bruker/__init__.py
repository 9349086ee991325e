"""Bruker's timsTOF runs: a ``.d`` folder with the tables of ``analysis.tdf`` and the frames of ``analysis.tdf_bin``."""
