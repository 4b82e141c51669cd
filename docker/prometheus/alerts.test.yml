# For `promtool test rules`.
rule_files: [alerts.yml]
tests:
  - name: a restart of a few minutes raises nothing, and a lasting loss does
    interval: 1m
    input_series:
      - series: dsn_unrecoverable_blocks{instance="ann"}
        values: 0 7x5 0 7x20
    alert_rule_test:
      - {eval_time: 12m, alertname: DsnHistoryUnrecoverable, exp_alerts: []}
      - eval_time: 20m
        alertname: DsnHistoryUnrecoverable
        exp_alerts:
          - exp_labels: {instance: ann, severity: critical}
            exp_annotations:
              summary: "ann cannot recover 7 blocks. `dsn status` names their last holder."
