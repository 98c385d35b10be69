# Prometheus alert rules. docs/operating.md says what to do on each.
groups:
  - name: moacs
    rules:
      - alert: MoacsDown
        expr: 'absent(moacs_dry_run)'
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: No moacs daemon is being scraped, so disabled hosts are not woken.
      - alert: MoacsNoActiveDaemon
        expr: 'max(moacs_active) == 0 and min(moacs_dry_run) == 0'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: No moacs daemon holds the lock, so disabled hosts are not woken.
      - alert: MoacsCannotAct
        expr: 'moacs_unable{cause=~"hung|lock|journal|cloud|cycle"} > 0'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: moacs cannot do its job. /healthz and `moacs status` say why.
      - alert: MoacsCannotCheckReserve
        expr: 'increase(moacs_check_failures_total[5m]) > 2'
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: moacs cannot check the reserve, so disabled hosts are not woken.
      - alert: MoacsReserveShort
        expr: 'moacs_neighborhoods_short > 0'
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: A neighborhood is below its reserve, and the hosts that moacs disabled are not back.
      - alert: MoacsBootRefused
        expr: 'moacs_holds{kind="refused-boot"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Nova refused a boot while a host that could hold it was disabled.
      - alert: MoacsHostsBehind
        expr: 'moacs_hosts_behind > 0'
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Hosts that moacs disabled may have missed an upgrade.
      - alert: MoacsQuarantine
        expr: 'moacs_holds{kind=~".*-quarantine"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A server or host is in quarantine.
      - alert: MoacsColdMigrationFault
        expr: 'moacs_holds{kind="cold-migration-fault"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A cold migration harmed its server, so no stopped server is moved.
      - alert: MoacsGuestAtRisk
        expr: 'moacs_holds{kind=~"ports-down|stalled-migration"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A migrated guest has no network, or its migration cannot end.
      - alert: MoacsHostFault
        expr: 'moacs_holds{kind=~"network-fault|network-agent-down|hypervisor-fault"} > 0'
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: A host cannot run guests, or cannot connect them.
      - alert: MoacsMigrationsFailing
        expr: 'moacs_holds{kind=~"failing-source|failing-destination"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Migrations from or to one host keep failing, so moacs avoids it.
      - alert: MoacsLeakedAllocation
        expr: 'moacs_holds{kind="leaked-allocation"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: A migration left an allocation in Placement, so its host cannot be emptied.
      - alert: MoacsCellsUndeclared
        expr: 'moacs_holds{kind="other-cell"} > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: Nova refused a migration between cells, and no aggregate declares them.
      - alert: MoacsWrongMachine
        expr: 'moacs_holds{kind="wrong-machine"} > 0'
        labels: {severity: critical}
        annotations:
          summary: A power-off may have reached another machine than its host.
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
          summary: Migrations failed or harmed guests, and moacs has stopped migrating.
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
      - alert: MoacsHostsOutOfScope
        expr: 'moacs_hosts_out_of_scope > 0'
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: Hosts that moacs disabled are outside its scope, so demand does not wake them.
      - alert: MoacsConfigRefused
        expr: 'moacs_config_refused > 0'
        for: 1m
        labels: {severity: warning}
        annotations:
          summary: moacs refused its configuration at a reload, and would not start with it.
