"""What NATS publishers and consumers share."""
