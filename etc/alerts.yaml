# Prometheus alert rules. docs/how-to/troubleshoot.md says what to do about each alert.
groups:
  - name: moacs
    rules:
      - alert: MoacsDown
        expr: 'absent(moacs_dry_run)'
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: Prometheus cannot scrape any moacs daemon. Disabled hosts may not be enabled when demand grows.
      - alert: MoacsNoActiveDaemon
        expr: 'max(moacs_active) == 0 and min(moacs_dry_run) == 0'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No moacs daemon holds the lock. Disabled hosts are not enabled when demand grows.
      - alert: MoacsCannotAct
        expr: 'moacs_unable{cause=~"hung|lock|journal|cloud|cycle"} > 0'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: moacs cannot do its job. Run `moacs status` or read /healthz to see why.
      - alert: MoacsCannotCheckReserve
        expr: 'increase(moacs_check_failures_total[5m]) > 2'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: moacs cannot check the reserve. Disabled hosts are not enabled when demand grows.
      - alert: MoacsReserveShort
        expr: 'moacs_neighborhoods_short > 0'
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A neighborhood is below its reserve, and the hosts that moacs disabled are not enabled yet.
      - alert: MoacsBootRefused
        expr: 'moacs_holds{kind="refused-boot"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Nova found no host for a new server while moacs kept a suitable host disabled.
      - alert: MoacsRoomMissing
        expr: 'moacs_holds{kind="missing-room"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: moacs cannot keep the capacity that `moacs make-room` asked for. The expected servers may not boot.
      - alert: MoacsHostsBehind
        expr: 'moacs_hosts_behind > 0'
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Hosts that moacs disabled may have missed an OpenStack upgrade.
      - alert: MoacsQuarantine
        expr: 'moacs_holds{kind=~".*-quarantine"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A server or a host is in quarantine after a failed migration. Do not reboot the server before you know where it runs.
      - alert: MoacsColdMigrationFault
        expr: 'moacs_holds{kind="cold-migration-fault"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A cold migration left a server in ERROR. moacs migrates no stopped servers until you clear the alarm.
      - alert: MoacsGuestAtRisk
        expr: 'moacs_holds{kind=~"ports-down|stalled-migration"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A migrated server has no network, or its migration cannot finish.
      - alert: MoacsHostFault
        expr: 'moacs_holds{kind=~"network-fault|network-agent-down|hypervisor-fault"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A host cannot run servers, or cannot connect them to the network.
      - alert: MoacsMigrationsFailing
        expr: 'moacs_holds{kind=~"failing-source|failing-destination"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Migrations from or to one host fail repeatedly, so moacs avoids that host.
      - alert: MoacsLeakedAllocation
        expr: 'moacs_holds{kind="leaked-allocation"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A migration left an orphaned allocation in Placement, so moacs cannot empty the host.
      - alert: MoacsCellsUndeclared
        expr: 'moacs_holds{kind="other-cell"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Nova refused a migration between two cells. Create an aggregate with the property cell=NAME for each cell.
      - alert: MoacsWrongMachine
        expr: 'moacs_holds{kind="wrong-machine"} > 0'
        labels: {severity: critical}
        annotations:
          summary: moacs may have powered off the wrong machine. All power-offs stop until you clear the alarm.
      - alert: MoacsPowerFault
        expr: 'moacs_holds{kind="power-fault"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The power driver fails, or a host did not shut down or boot.
      - alert: MoacsBreakerOpen
        expr: 'moacs_holds{kind="breaker"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: The circuit breaker is open, so moacs starts no migrations. Many migrations failed, or migrations left servers in ERROR, in an unknown place or without network.
      - alert: MoacsCyclesFailing
        expr: 'increase(moacs_cycles_total{outcome="failed"}[1h]) > 2'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: moacs cycles fail repeatedly. Run `moacs status` to see why.
      - alert: MoacsUsageMissing
        expr: 'moacs_unmeasured_ratio > 0.5'
        for: 2h
        labels: {severity: warning}
        annotations:
          summary: Most servers have no CPU measurement, so they count with their full flavor size.
      - alert: MoacsHostsOutOfScope
        expr: 'moacs_hosts_out_of_scope > 0'
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Hosts that moacs disabled are outside its scope. moacs does not enable them when demand grows.
      - alert: MoacsConfigRefused
        expr: 'moacs_config_refused > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: moacs refused its configuration at a reload. It cannot restart until you fix the file.
