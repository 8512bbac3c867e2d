"""Where nothing is random, a round is one action sequence, and the teacher can optimise it whole.

A plan is a (steps, scores) array. The route is the states that the best plan passes through.
"""
