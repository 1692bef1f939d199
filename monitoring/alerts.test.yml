# Each rule must fire for what it names, and not for the sound replica a. Run: promtool test rules THIS-FILE
rule_files: [alerts.yml]
evaluation_interval: 15s
tests:
  - name: a replica is down
    interval: 15s
    input_series:
      - series: 'up{job="log", instance="a"}'
        values: 1x60
      - series: 'up{job="log", instance="b"}'
        values: 0x60
      - series: 'flashorder_epoch{job="log", instance="a"}'
        values: 0x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderReplicaDown
        exp_alerts:
          - exp_labels: {severity: warning, job: log, instance: b}
            exp_annotations:
              summary: b does not answer.

  - name: nothing commits
    interval: 15s
    input_series:
      - series: 'flashorder_in_flight{job="log", instance="a"}'
        values: 5x60
      - series: 'flashorder_log_entries{job="log", instance="a"}'
        values: 0+9x20 180x40
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderNothingCommits
        exp_alerts:
          - exp_labels: {severity: critical, job: log}
            exp_annotations:
              summary: Transactions are waiting, and the log does not grow. Run flashorder status.

  - name: a replica is stuck
    interval: 15s
    input_series:
      - series: 'flashorder_stuck{job="log", instance="a"}'
        values: 0x60
      - series: 'flashorder_stuck{job="log", instance="b"}'
        values: 1x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderReplicaStuck
        exp_alerts:
          - exp_labels: {severity: warning, job: log, instance: b}
            exp_annotations:
              summary: b reports a problem. Run flashorder status.

  - name: a replica lags
    interval: 15s
    input_series:
      - series: 'flashorder_height{job="log", instance="a"}'
        values: 0+100x60
      - series: 'flashorder_height{job="log", instance="b"}'
        values: 0+10x60
      - series: 'flashorder_height{job="log", instance="c"}'
        values: 5+100x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderReplicaLags
        exp_alerts:
          - exp_labels: {severity: warning, job: log, instance: b}
            exp_annotations:
              summary: b is over a minute behind the others.

  - name: a clock is skewed
    interval: 15s
    input_series:
      - series: 'flashorder_clock_seconds{job="log", instance="a"}'
        values: 0+15x60
      - series: 'flashorder_clock_seconds{job="log", instance="b"}'
        values: 3+15x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderClockSkew
        exp_alerts:
          - exp_labels: {severity: warning, job: log, instance: b}
            exp_annotations:
              summary: The clock of b is over a second from that of Prometheus.

  - name: a disk is slow
    interval: 15s
    input_series:
      - series: 'flashorder_store_commit_seconds_bucket{job="log", instance="a", le="0.06"}'
        values: 0+10x60
      - series: 'flashorder_store_commit_seconds_bucket{job="log", instance="a", le="0.5"}'
        values: 0+10x60
      - series: 'flashorder_store_commit_seconds_bucket{job="log", instance="a", le="+Inf"}'
        values: 0+10x60
      - series: 'flashorder_store_commit_seconds_bucket{job="log", instance="b", le="0.06"}'
        values: 0+1x60
      - series: 'flashorder_store_commit_seconds_bucket{job="log", instance="b", le="0.5"}'
        values: 0+10x60
      - series: 'flashorder_store_commit_seconds_bucket{job="log", instance="b", le="+Inf"}'
        values: 0+10x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderSlowDisk
        exp_alerts:
          - exp_labels: {severity: warning, job: log, instance: b}
            exp_annotations:
              summary: A tenth of the writes of b take over 150 ms.

  - name: an application is slow
    interval: 15s
    input_series:
      - series: 'flashorder_stage_busy_seconds_total{job="log", instance="a", stage="execution"}'
        values: 0+3x60
      - series: 'flashorder_stage_busy_seconds_total{job="log", instance="b", stage="execution"}'
        values: 0+15x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderSlowApplication
        exp_alerts:
          - exp_labels: {severity: warning, job: log, instance: b, stage: execution}
            exp_annotations:
              summary: The execution stage of b is always busy.

  - name: views time out
    interval: 15s
    input_series:
      - series: 'flashorder_timeouts_total{job="log", instance="a"}'
        values: 0+5x60
      - series: 'flashorder_timeouts_total{job="log", instance="b"}'
        values: 0+5x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderViewsTimeOut
        exp_alerts:
          - exp_labels: {severity: warning, job: log}
            exp_annotations:
              summary: Views keep timing out. Check the clocks, the links and view_timeout.

  - name: a replica signs twice
    interval: 15s
    input_series:
      - series: 'flashorder_equivocators{job="log", instance="a"}'
        values: 0x60
      - series: 'flashorder_equivocators{job="log", instance="b"}'
        values: 1x60
    alert_rule_test:
      - eval_time: 12m
        alertname: FlashOrderEquivocation
        exp_alerts:
          - exp_labels: {severity: critical, job: log, instance: b}
            exp_annotations:
              summary: b can prove that a replica signed twice. Replace that key.
