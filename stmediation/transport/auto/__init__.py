"""The default transport: its laws, and the choice among them."""
