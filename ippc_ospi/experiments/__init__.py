"""Suites, tuning, stored results and reports."""
