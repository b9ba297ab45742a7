"""`hlingest run`: where files, sockets and time meet the engine."""
