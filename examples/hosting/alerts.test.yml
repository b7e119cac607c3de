# Run with: promtool test rules alerts.test.yml
rule_files: [alerts.yml]

tests:
  - name: a healthy gateway raises nothing, even with a restart and everyday warnings
    interval: 1m
    input_series:
      - { series: 'up{job="awalad", instance="a"}', values: 1x120 }
      - { series: 'up{job="awalad", instance="b"}', values: 1x10 0 1x108 }
      - { series: 'awalad_warning{job="awalad", instance="a", kind="parcels_expired"}', values: 1x120 }
      - { series: 'awalad_refusals_total{job="awalad", instance="a", code="403"}', values: 0+600x120 }
    promql_expr_test:
      - { expr: 'count_over_time(ALERTS{alertstate="firing"}[2h])', eval_time: 2h, exp_samples: [] }

  - name: one process goes down, and then the other
    interval: 1m
    input_series:
      - { series: 'up{job="awalad", instance="a"}', values: 0x20 }
      - { series: 'up{job="awalad", instance="b"}', values: 1x10 0x9 }
    alert_rule_test:
      - alertname: AwaladProcessDown
        eval_time: 10m
        exp_alerts:
          - exp_labels: { severity: warning, job: awalad, instance: a }
            exp_annotations: { summary: "a is down, or is waiting for its database." }
      - { alertname: AwaladDown, eval_time: 10m, exp_alerts: [] }
      - alertname: AwaladDown
        eval_time: 15m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations: { summary: No process of the gateway gives its metrics. }

  - name: each warning raises one alert, and one that the processes share is raised once
    interval: 1m
    input_series:
      - { series: 'up{job="awalad", instance="a"}', values: 1x70 }
      - { series: 'awalad_warning{job="awalad", instance="a", kind="database_away"}', values: 1x70 }
      - { series: 'awalad_warning{job="awalad", instance="a", kind="queue_full"}', values: 1x70 }
      - { series: 'awalad_warning{job="awalad", instance="b", kind="queue_full"}', values: 1x70 }
      - { series: 'awalad_warning{job="awalad", instance="a", kind="database_unsafe"}', values: 2x70 }
      - { series: 'awalad_warning{job="awalad", instance="a", kind="tls_expiring"}', values: 1x70 }
      - { series: 'awalad_warning{job="awalad", instance="a", kind="acme_fails"}', values: 1x70 }
      - { series: 'awalad_warning{job="awalad", instance="b", kind="clocks_differ"}', values: 1x70 }
      - { series: 'awalad_refusals_total{job="awalad", instance="a", code="503"}', values: 0+120x70 }
    promql_expr_test:
      - expr: count by (alertname, kind) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - { labels: '{alertname="AwaladCannotAcceptParcels"}', value: 1 }
          - { labels: '{alertname="AwaladNearlyFull", kind="queue_full"}', value: 1 }
          - { labels: '{alertname="AwaladParcelsAtRisk", kind="database_unsafe"}', value: 1 }
          - { labels: '{alertname="AwaladTlsCertificateUnfit", kind="tls_expiring"}', value: 1 }
          - { labels: '{alertname="AwaladRenewalFails"}', value: 1 }
          - { labels: '{alertname="AwaladRefusesRequests"}', value: 1 }
          - { labels: '{alertname="AwaladNeedsAttention", kind="clocks_differ"}', value: 1 }
