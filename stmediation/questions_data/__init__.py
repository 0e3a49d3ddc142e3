"""What single questions read from a fitted dataset, beyond its sample."""
