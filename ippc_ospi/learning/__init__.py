"""A portfolio of trainers, and the teachers that they imitate."""
