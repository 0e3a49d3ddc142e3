"""From the user's frame to one sample of arrays, and back."""
