"""Simulated cohorts with a known truth. Shares no chemistry or signal code with what it is meant to test."""
