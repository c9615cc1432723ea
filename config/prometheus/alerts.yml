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

      - alert: FlowtallyStoreFailing
        expr: flowtally_store_failing == 1
        for: 1m
        labels: { severity: critical }
        annotations:
          summary: Commits fail, so usage is only in memory. See `flowtally status`.

      - alert: FlowtallyNoStandby
        expr: flowtally_node_standbys_ready == 0 and flowtally_node_active == 1
        for: 10m
        labels: { severity: warning }
        annotations:
          summary: No standby is ready to take over. See `flowtally cluster status`.

      - alert: FlowtallyServerDead
        expr: flowtally_server_dead == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: The billing server {{ $labels.server }} does not answer.

      - alert: FlowtallyBacklogGrowing
        expr: flowtally_outbox_oldest_age_seconds > 300 and deriv(flowtally_outbox_waiting[10m]) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: Records are made faster than billing takes them. See `flowtally server list`.

      - alert: FlowtallyRecordsParked
        expr: flowtally_outbox_parked > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Billing ignores some records. See `flowtally outbox list --parked`.

      - alert: FlowtallySourceSilent
        expr: flowtally_source_silent == 1
        for: 2m
        labels: { severity: warning }
        annotations:
          summary: No flows come from {{ $labels.source }}.

      - alert: FlowtallyDatagramsDropped
        expr: increase(flowtally_flow_datagrams_dropped_total{reason=~"kernel|malformed|limit"}[10m]) > 0
        labels: { severity: warning }
        annotations:
          summary: Datagrams are dropped ({{ $labels.reason }}), and their traffic is not billed.

      - alert: FlowtallyFlowsLost
        expr: increase(flowtally_source_sequence_gaps_total[10m]) > 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Flows from {{ $labels.source }} keep being lost on the way.

      # The reasons that are left out are copies, and those that the settings or billing choose.
      - alert: FlowtallyUnbilledTraffic
        expr: >
          rate(flowtally_unbilled_octets_total{reason!~"filtered|duplicate|service_off|rejected|no_billing"}[30m])
          > ignoring (reason) group_left () 0.01 * rate(flowtally_seen_octets_total[30m])
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over 1% of the traffic is not billed ({{ $labels.reason }}).

      - alert: FlowtallyOutputFailing
        expr: flowtally_output_failing == 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The output {{ $labels.output }} fails. See `flowtally output list`.
