"""Linear conjugate gradients."""
