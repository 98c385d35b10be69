# Prometheus alert rules. docs/operating.md says what to do on each.
groups:
  - name: moacs
    rules:
      - alert: MoacsDown
        expr: 'absent(moacs_dry_run)'
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No moacs daemon is being scraped, so sleeping hosts are not woken.
      - alert: MoacsNoActiveDaemon
        expr: 'max(moacs_active) == 0 and min(moacs_dry_run) == 0'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No moacs daemon holds the lock, so sleeping hosts are not woken.
      - alert: MoacsCannotCheckReserve
        expr: 'increase(moacs_check_failures_total[5m]) > 2'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: moacs cannot check the reserve, so sleeping hosts are not woken.
      - alert: MoacsReserveShort
        expr: 'moacs_neighborhoods_short > 0'
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A neighborhood is below its reserve, and its sleeping hosts do not wake.
      - alert: MoacsQuarantine
        expr: 'moacs_holds{kind=~".*-quarantine"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A server or host is in quarantine.
      - alert: MoacsPowerFault
        expr: 'moacs_holds{kind="power-fault"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A host did not shut down, or did not come back.
      - alert: MoacsBreakerOpen
        expr: 'moacs_holds{kind="breaker"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Too many migrations failed, and moacs has stopped migrating.
      - alert: MoacsCyclesFailing
        expr: 'increase(moacs_cycles_total{outcome="failed"}[1h]) > 2'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Cycles keep failing.
      - alert: MoacsUsageMissing
        expr: 'moacs_unmeasured_ratio > 0.5'
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Most servers have no measured use.
