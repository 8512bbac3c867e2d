"""How far the goals are, and what to do next for the nearest: from the delete relaxation."""
