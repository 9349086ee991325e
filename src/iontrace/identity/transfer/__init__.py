"""Match between runs (MBR), or transfer: measuring an ion in the runs that did not identify it."""
