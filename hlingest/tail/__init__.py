"""Following bytes: local files, `docker exec`, archives."""
