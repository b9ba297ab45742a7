# Prometheus alert rules. docs/operations.md says what to do about each.
groups:
  - name: hlingest
    rules:
      - alert: HlingestDown
        expr: up{job="hlingest"} == 0
        for: 1m
      - alert: HlingestStale
        expr: hlingest_stale == 1
        for: 30s
      - alert: HlingestStreamStalled
        expr: hlingest_stream_stalled == 1
        for: 30s
      - alert: HlingestIndexFailing
        expr: increase(hlingest_errors_total{kind="index_failure"}[10m]) > 0
      - alert: HlingestLagging
        expr: hlingest_lag_seconds{stream="statuses"} > 5
        for: 2m
      - alert: HlingestBooksNotWhole
        expr: hlingest_books{quality=~"damaged|partial"} > 0
        for: 5m
      - alert: HlingestBreakerOpen
        expr: hlingest_breaker_state{state="closed"} == 0
        for: 30s
      - alert: HlingestResyncFailing
        expr: increase(hlingest_errors_total{kind="resync_failure"}[30m]) > 2
      - alert: HlingestAuditMismatch
        expr: increase(hlingest_errors_total{kind="audit_mismatch"}[1h]) > 0
      - alert: HlingestCheckDisabled
        expr: hlingest_errors_total{kind="check_disabled"} > 0
      - alert: HlingestCheckpointFailing
        expr: increase(hlingest_errors_total{kind="checkpoint_failure"}[10m]) > 0
      - alert: HlingestSlowPath
        expr: rate(hlingest_events_read_total{by="pydantic"}[10m]) > ignoring(by) rate(hlingest_events_read_total{by="scanner"}[10m])
        for: 10m
      - alert: HlingestDroppingSubscribers
        expr: increase(hlingest_subscribers_dropped_total[10m]) > 0
      - alert: HlingestDiskFilling
        expr: hlingest_disk_free_bytes < 0.1 * hlingest_disk_size_bytes or predict_linear(hlingest_disk_free_bytes[3h], 3 * 3600) < 0
        for: 10m
