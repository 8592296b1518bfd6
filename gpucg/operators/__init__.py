"""Whatever a user passes as A or M, behind one interface."""
