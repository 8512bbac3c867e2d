"""What `check` does: describe a problem, and compare its simulator with the referee."""
