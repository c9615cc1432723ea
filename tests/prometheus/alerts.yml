# For `promtool test rules`: all is well for half an hour, and then everything goes wrong.
rule_files: [../../config/prometheus/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - { series: 'up{job="flowtally"}', values: 1x30 0x40 }
      - { series: flowtally_store_failing, values: 0x30 1x40 }
      - { series: 'flowtally_server_dead{server="192.0.2.5:1813"}', values: 0x30 1x40 }
      - { series: flowtally_outbox_waiting, values: 0+1x30 40+100x40 }
      - { series: flowtally_outbox_oldest_age_seconds, values: 1x30 0+60x40 }
      - { series: flowtally_node_active, values: 1x70 }
      - { series: flowtally_node_standbys_ready, values: 1x30 0x40 }
      - { series: flowtally_outbox_parked, values: 0x30 1x40 }
      - { series: 'flowtally_source_silent{source="dpi"}', values: 0x30 1x40 }
      - { series: 'flowtally_flow_datagrams_dropped_total{reason="kernel"}', values: 5x30 5+1x40 }
      - { series: 'flowtally_flow_datagrams_dropped_total{reason="repeated"}', values: 0+1x70 }
      - { series: 'flowtally_source_sequence_gaps_total{source="dpi"}', values: 0x30 0+1x40 }
      - { series: flowtally_seen_octets_total, values: 0+1000x70 }
      - { series: 'flowtally_unbilled_octets_total{reason="no_session"}', values: 0+5x30 150+100x40 }
      - { series: 'flowtally_unbilled_octets_total{reason="filtered"}', values: 0+500x70 }
      - { series: 'flowtally_output_failing{output="sql"}', values: 0x30 1x40 }
    promql_expr_test:
      - { expr: ALERTS, eval_time: 30m, exp_samples: [] }
      - expr: count by (alertname) (ALERTS{alertstate="firing"})
        eval_time: 70m
        exp_samples:
          - { labels: '{alertname="FlowtallyDown"}', value: 1 }
          - { labels: '{alertname="FlowtallyStoreFailing"}', value: 1 }
          - { labels: '{alertname="FlowtallyNoStandby"}', value: 1 }
          - { labels: '{alertname="FlowtallyServerDead"}', value: 1 }
          - { labels: '{alertname="FlowtallyBacklogGrowing"}', value: 1 }
          - { labels: '{alertname="FlowtallyRecordsParked"}', value: 1 }
          - { labels: '{alertname="FlowtallySourceSilent"}', value: 1 }
          - { labels: '{alertname="FlowtallyDatagramsDropped"}', value: 1 }
          - { labels: '{alertname="FlowtallyFlowsLost"}', value: 1 }
          - { labels: '{alertname="FlowtallyUnbilledTraffic"}', value: 1 }
          - { labels: '{alertname="FlowtallyOutputFailing"}', value: 1 }
