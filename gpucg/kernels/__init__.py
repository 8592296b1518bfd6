"""The few operations that every algorithm is made of, and the sets that implement them."""
