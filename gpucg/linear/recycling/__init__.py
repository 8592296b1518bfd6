"""What a `Solver` with ``recycle`` learns from its solves, and how later ones use it."""
