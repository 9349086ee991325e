"""Within a run: maps, calibration, XICs, peaks, features and chimeric spectra."""
