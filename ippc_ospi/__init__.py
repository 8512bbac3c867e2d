"""A learned policy, improved by safe online search."""
