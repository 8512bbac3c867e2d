"""A round with known noise as a mixed-integer linear programme, for bounds and for plans."""
