"""The one regression behind every "auto" model. `regression` states it, and is the way in."""
