"""From RDDL text to the syntax tree of one instance."""
