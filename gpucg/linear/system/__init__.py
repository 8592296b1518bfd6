"""What the user gave, as one plain system."""
