"""What was identified: peptides, their proteins, the library, and transfer between runs."""
