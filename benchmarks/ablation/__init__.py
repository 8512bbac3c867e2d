"""What is lost when one part of the planner is left out."""
