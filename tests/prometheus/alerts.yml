# For `promtool test rules`: all is well for half an hour, and then everything goes wrong.
rule_files: [../../config/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="flowtally"}', values: 1x30 0x40 }
      - { series: 'flowtally_health_problem{problem="store_failing"}', values: 0x30 1x40 }
      - { series: 'flowtally_health_problem{problem="server_dead"}', values: 0x30 1x40 }
      - { series: 'flowtally_health_problem{problem="nothing_metered"}', values: 0x30 1x40 }
      - { series: 'flowtally_health_problem{problem="backlog_old"}', values: 0x70 }
      - { series: flowtally_node_active, values: 1x70 }
      - { series: flowtally_node_standbys_ready, values: 1x30 0x40 }
      - { series: 'flowtally_flow_datagrams_dropped_total{reason="kernel"}', values: 5x30 5+1x40 }
      - { series: 'flowtally_flow_datagrams_dropped_total{reason="repeated"}', values: 0+1x70 }
      - { series: flowtally_seen_octets_total, values: 0+1000x70 }
      - { series: 'flowtally_unbilled_octets_total{reason="no_session"}', values: 0+5x30 150+100x40 }
      - { series: 'flowtally_unbilled_octets_total{reason="filtered"}', values: 0+500x70 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 30m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - { labels: '{alertname="FlowtallyDown"}', value: 1 }
          - { labels: '{alertname="FlowtallyFailing"}', value: 1 }
          - { labels: '{alertname="FlowtallyDegraded"}', value: 2 }
          - { labels: '{alertname="FlowtallyNoStandby"}', value: 1 }
          - { labels: '{alertname="FlowtallyDatagramsDropped"}', value: 1 }
          - { labels: '{alertname="FlowtallyUnbilledTraffic"}', value: 1 }
