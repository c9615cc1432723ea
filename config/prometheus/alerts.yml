# Alert rules for flowtally. Name this file under rule_files, and scrape /metrics in a job called flowtally.
groups:
  - name: flowtally
    rules:
      - alert: FlowtallyDown
        expr: up{job="flowtally"} == 0
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: The gateway does not answer, so its flows may be lost.

      # These two fire exactly when /healthz, `status`, `doctor` and the dashboard name a problem.
      - alert: FlowtallyFailing
        expr: flowtally_health_problem{problem=~"store_failing|database_away|books_unbalanced"} == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Usage is not being saved ({{ $labels.problem }}). See `flowtally status`.

      - alert: FlowtallyDegraded
        expr: flowtally_health_problem{problem!~"store_failing|database_away|books_unbalanced"} == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The gateway needs attention ({{ $labels.problem }}). See `flowtally status`.

      - alert: FlowtallyNoStandby
        expr: flowtally_node_standbys_ready == 0 and flowtally_node_active == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: No standby is ready to take over. See `flowtally cluster status`.

      # The last two are early warnings, well below what health calls a problem.
      - alert: FlowtallyDatagramsDropped
        expr: increase(flowtally_flow_datagrams_dropped_total{reason=~"kernel|malformed|limit"}[10m]) > 0
        labels: { severity: info }
        annotations:
          summary: Datagrams are dropped ({{ $labels.reason }}), and their traffic is not billed.

      # The reasons that are left out are copies, and those that the settings or billing choose.
      - alert: FlowtallyUnbilledTraffic
        expr: >
          rate(flowtally_unbilled_octets_total{reason!~"filtered|duplicate|service_off|rejected|no_billing"}[30m])
          > ignoring (reason) group_left () 0.01 * rate(flowtally_seen_octets_total[30m])
        for: 15m
        labels: { severity: info }
        annotations:
          summary: Over 1% of the traffic is not billed ({{ $labels.reason }}).
