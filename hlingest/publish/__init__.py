"""`hlingest publish`: from a daemon's gRPC streams into NATS JetStream."""
