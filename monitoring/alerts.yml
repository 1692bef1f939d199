# Prometheus alert rules for FlashOrder. Scrape each committee's replicas as one job.
groups:
  - name: flashorder
    rules:
      - alert: FlashOrderReplicaDown
        expr: up == 0 and on (job) count by (job) (max_over_time(flashorder_epoch[1d]))
        for: 1m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} does not answer."

      - alert: FlashOrderNothingCommits
        expr: >-
          max by (job) (min_over_time(flashorder_in_flight[1m])) > 0
          and max by (job) (delta(flashorder_log_entries[1m])) == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: Transactions are waiting, and the log does not grow. Run flashorder status.

      - alert: FlashOrderReplicaStuck
        expr: flashorder_stuck == 1
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} reports a problem. Run flashorder status."

      - alert: FlashOrderReplicaLags
        expr: >-
          flashorder_height
          < on (job) group_left quantile by (job) (0.5, flashorder_height offset 1m)
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is over a minute behind the others."

      - alert: FlashOrderClockSkew
        expr: abs(flashorder_clock_seconds - timestamp(flashorder_clock_seconds)) > 1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The clock of {{ $labels.instance }} is over a second from that of Prometheus."

      - alert: FlashOrderSlowDisk
        expr: histogram_quantile(0.9, rate(flashorder_store_commit_seconds_bucket[5m])) > 0.15
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "A tenth of the writes of {{ $labels.instance }} take over 150 ms."

      - alert: FlashOrderSlowApplication
        expr: rate(flashorder_stage_busy_seconds_total{stage=~"ordering|execution"}[5m]) > 0.9
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "The {{ $labels.stage }} stage of {{ $labels.instance }} is always busy."

      - alert: FlashOrderViewsTimeOut
        expr: quantile by (job) (0.5, rate(flashorder_timeouts_total[5m])) > 0.1
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Views keep timing out. Check the clocks, the links and view_timeout.

      - alert: FlashOrderEquivocation
        expr: flashorder_equivocators > 0
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} can prove that a replica signed twice. Replace that key."
