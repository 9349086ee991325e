"""From the cube to proteins: normalisation and protein estimators."""
