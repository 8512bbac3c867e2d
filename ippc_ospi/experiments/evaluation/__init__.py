"""`evaluate`: what policies earn on common noise, and what they do."""
