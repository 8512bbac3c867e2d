"""FSSS, exact expectimax, leaf evaluation and the root decision."""
