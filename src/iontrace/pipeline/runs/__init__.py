"""The stages from runs and PSMs to the evidence."""
