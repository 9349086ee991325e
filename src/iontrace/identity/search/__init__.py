"""Searching fragment scans against a FASTA, with Sage (Lazear, J. Proteome Res. 2023) as the engine."""
