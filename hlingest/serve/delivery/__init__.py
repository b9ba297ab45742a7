"""The kinds of channel, who subscribes to them, and what each subscriber is still to be sent."""
