"""What has happened lately: in bounded memory, and beyond that in the node's files."""
