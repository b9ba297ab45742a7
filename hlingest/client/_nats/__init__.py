"""The same books and trades from a NATS stream that `hlingest publish` writes."""
