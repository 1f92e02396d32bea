"""Alert rules and their checks, the log of events, and webhooks with their deliveries."""
