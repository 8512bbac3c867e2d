"""From any tree that a referee accepts to one that pyRDDLGym's model accepts."""
