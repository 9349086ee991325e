"""How a job runs: resumable steps, the executors of their tasks, and tile sizes."""
