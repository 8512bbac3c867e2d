"""From the syntax tree to a ground graph, and from the graph to the kernel's instructions."""
