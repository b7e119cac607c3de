# Prometheus rules for an Internet gateway. Scrape the admin listener of each process, in a job named awalad.
# `awalad status` says what to do about each kind of warning, and so does docs/faults.md.
groups:
  - name: awalad
    rules:
      - alert: AwaladDown
        expr: absent(up{job="awalad"} == 1)
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: No process of the gateway gives its metrics.

      - alert: AwaladProcessDown
        expr: up{job="awalad"} == 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: "{{ $labels.instance }} is down, or is waiting for its database."

      - alert: AwaladCannotAcceptParcels
        expr: >-
          count by (job, instance) (awalad_warning{kind=~"clock_behind|database_away|disk_full|disk_hangs|disk_unwritable|store_unresponsive|task_hangs"})
        for: 2m
        labels: { severity: critical }
        annotations:
          summary: "{{ $labels.instance }} fails its health check."

      - alert: AwaladNearlyFull
        expr: max by (job, kind) (awalad_warning{kind=~"nodes_exhausted|queue_full|replay_table_full"})
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: "The gateway is at a limit, or near it ({{ $labels.kind }})."

      - alert: AwaladParcelsAtRisk
        expr: max by (job, kind) (awalad_warning{kind=~"database_damaged|database_unsafe|parcels_damaged|processes_differ"})
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: "Parcels have been lost, or may be ({{ $labels.kind }})."

      - alert: AwaladTlsCertificateUnfit
        expr: awalad_warning{kind=~"tls_.*"}
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: "Clients refuse the TLS certificate of {{ $labels.instance }}, or soon will ({{ $labels.kind }})."

      - alert: AwaladRenewalFails
        expr: max by (job) (awalad_warning{kind="acme_fails"})
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: The ACME authority gives no new TLS certificate.

      - alert: AwaladRefusesRequests
        expr: sum by (job) (rate(awalad_refusals_total{code=~"5.."}[5m])) > 1
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: Over one request a second is told to try again later.

      # Strangers and absent homes cause the last four kinds all the time at a large gateway.
      - alert: AwaladNeedsAttention
        expr: >-
          max by (job, kind) (awalad_warning{
            kind!~"clock_behind|database_away|disk_full|disk_hangs|disk_unwritable|store_unresponsive|task_hangs",
            kind!~"nodes_exhausted|queue_full|replay_table_full",
            kind!~"database_damaged|database_unsafe|parcels_damaged|processes_differ",
            kind!~"tls_.*|acme_fails",
            kind!~"parcels_expired|parcels_refused|peer_key_revoked|source_turned_away"})
        for: 1h
        labels: { severity: warning }
        annotations:
          summary: "The gateway warns of {{ $labels.kind }}."
