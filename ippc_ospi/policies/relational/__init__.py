"""Graph networks whose weights belong to a domain, so that they play any of its instances.

An instance gives a graph of object tuples (`graph`), and what each node and action knows of a state
(`signals`). All of that has lifted names, which a `vocabulary` ties to the rows of the weights.
"""
