"""Values of post-decision states, and the policy that is greedy for them."""
