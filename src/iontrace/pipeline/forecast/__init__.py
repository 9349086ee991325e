"""What a job will take in memory, disk and files."""
