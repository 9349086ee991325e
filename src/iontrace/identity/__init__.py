"""What was identified: peptides, their proteins, the library, the alignment of runs, and transfer between them."""
