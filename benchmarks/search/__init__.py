"""What the search adds to a policy."""
