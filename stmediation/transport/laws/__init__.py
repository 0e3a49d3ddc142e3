"""The conditional laws that a user can name, one file a method."""
