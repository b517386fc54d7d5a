"""What the user states, checked and traced."""
