# Alert rules for Prometheus. Name this file under `rule_files`, and scrape each node in a job `dsn`.
groups:
  - name: dsn
    rules:
      - alert: DsnHistoryUnrecoverable
        expr: dsn_unrecoverable_blocks > 0
        for: 10m
        labels: {severity: critical}
        annotations:
          summary: "{{ $labels.instance }} cannot recover {{ $value }} blocks. `dsn status` names their last holder."
      - alert: DsnHistoryAtRisk
        expr: dsn_at_risk_blocks > 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "One more failure would lose {{ $value }} blocks. `dsn status` on {{ $labels.instance }} says whose."
      - alert: DsnDown
        expr: up{job="dsn"} == 0
        for: 10m
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} does not answer."
      - alert: DsnUnhealthy
        expr: dsn_healthy == 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} is not synced, or has a severe problem."
      - alert: DsnUnreachable
        expr: dsn_unreachable == 1
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "No peer can dial {{ $labels.instance }}, so it does not count as a copy."
      - alert: DsnDiskDamaged
        expr: increase(dsn_damaged_records_total[1d]) > 0
        labels: {severity: warning}
        annotations:
          summary: "{{ $labels.instance }} has found damage on its disk within a day."
      - alert: DsnNearMonthlyCap
        expr: dsn_near_monthly_cap == 1
        labels: {severity: info}
        annotations:
          summary: "A monthly cap holds back the long transfers of {{ $labels.instance }}."
