"""The command line: a thin layer over the library. Numerical libraries load only once a command runs."""
