"""Legal joint actions, built from their parts and ranked by scores."""
