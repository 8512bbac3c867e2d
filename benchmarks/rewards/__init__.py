"""What whole sessions earn, against optima and against other planners."""
