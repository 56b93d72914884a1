"""Memory, argument checks and logging: what every other part may use."""
