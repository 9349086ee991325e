"""Which proteins changed: contrasts, tests, and corrections for testing many."""
