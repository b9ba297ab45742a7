# Adds hlingest to the official node's compose project. docs/docker.md says how.
services:
  node:
    command:
      - --write-order-statuses
      - --write-raw-book-diffs
      - --write-fills
      - --batch-by-block
      - --disable-output-file-buffering
      # Port 3001 writes files to any path, and asks for no password. Never publish it.
      - --serve-info
    volumes:
      - hlingest-exchange:/var/cache/hlingest

  hlingest:
    image: ${IMAGE:-hlingest}
    restart: unless-stopped
    stop_grace_period: 2m
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    ulimits:
      nofile: 16384
    environment:
      HLINGEST_DATA_DIR: /home/hluser/hl/data
      HLINGEST_INFO_URL: http://node:3001
      HLINGEST_RESYNC_DIR: /var/cache/hlingest
      HLINGEST_STATE_DIR: /var/lib/hlingest
      HLINGEST_SNAPSHOT_DIR: /var/lib/hlingest/snapshots
      HLINGEST_AUDIT_INTERVAL_S: "3600"
      HLINGEST_MAX_LAG_S: "5"
      HLINGEST_TWAP_SLICES_IN_FILLS: "false"
      # Open within this project's network. The host publishes them on loopback only.
      HLINGEST_GRPC: 0.0.0.0:50052
      HLINGEST_HTTP: 0.0.0.0:8052
      HLINGEST_ALLOW_UNAUTHENTICATED: "true"
    ports:
      - 127.0.0.1:${GRPC_PORT:-50052}:50052
      - 127.0.0.1:${HTTP_PORT:-8052}:8052
    volumes:
      - hl-data:/home/hluser/hl/data:ro
      - hlingest-exchange:/var/cache/hlingest
      - hlingest-state:/var/lib/hlingest

  # Copies finished hours, and deletes the originals. Runs with --profile archive.
  archive:
    image: ${IMAGE:-hlingest}
    profiles: [archive]
    restart: unless-stopped
    init: true
    cpu_shares: 2
    cap_drop: [ALL]
    healthcheck:
      disable: true
    entrypoint: [sh, -c, 'while :; do hlingest archive --prune; sleep 600; done']
    environment:
      HLINGEST_DATA_DIR: /home/hluser/hl/data
      HLINGEST_STATE_DIR: /var/lib/hlingest
      HLINGEST_SNAPSHOT_DIR: /var/lib/hlingest/snapshots
      HLINGEST_ARCHIVE_TO: /var/lib/hlingest-archive
    volumes:
      - hl-data:/home/hluser/hl/data
      - hlingest-state:/var/lib/hlingest
      - ${ARCHIVE_FOLDER:-hlingest-archive}:/var/lib/hlingest-archive

  # Publishes to NATS_URL. Runs with --profile publish, on an image with the nats extra.
  publish:
    image: ${IMAGE:-hlingest}
    profiles: [publish]
    restart: unless-stopped
    read_only: true
    cap_drop: [ALL]
    security_opt: ["no-new-privileges:true"]
    healthcheck:
      disable: true
    command: [publish]
    environment:
      HLINGEST_GRPC: hlingest:50052
      HLINGEST_NATS: ${NATS_URL:-}
      HLINGEST_NATS_REPLICAS: ${NATS_REPLICAS:-1}
      HLINGEST_PUBLISH_METRICS: 0.0.0.0:8053
    ports:
      - 127.0.0.1:${PUBLISH_PORT:-8053}:8053

volumes:
  hlingest-archive:
  hlingest-exchange:
  hlingest-state:
