"""The stages from the cube to proteins and text files."""
