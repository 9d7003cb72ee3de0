# promtool test rules grafana/alerts.test.yml
rule_files:
  - alerts.yml
evaluation_interval: 30s

tests:
  - name: a spike alerts, but not a steady rate, a few denials or would-be denials
    interval: 1m
    input_series:
      - series: rolegate_decisions_total{account="spiking", decision="deny", command="UPDATE"}
        values: 0+6x70 540+120x10
      - series: rolegate_decisions_total{account="steady", decision="deny", command="UPDATE"}
        values: 0+120x81
      - series: rolegate_decisions_total{account="quiet", decision="deny", command="UPDATE"}
        values: 0x70 3+3x10
      - series: rolegate_decisions_total{account="observed", decision="would_deny", command="UPDATE"}
        values: 0x70 120+120x10
    alert_rule_test:
      - { eval_time: 70m, alertname: RolegateDenialSpike, exp_alerts: [] }
      - eval_time: 76m
        alertname: RolegateDenialSpike
        exp_alerts:
          - exp_labels: { account: spiking, severity: warning }
            exp_annotations:
              summary: Account spiking has over three times its usual rate of denials. See SHOW DENIALS.

  - name: an account with no history can spike
    interval: 1m
    input_series:
      - series: rolegate_decisions_total{account="new", decision="deny", command="SELECT"}
        values: 0+120x10
    alert_rule_test:
      - eval_time: 4m
        alertname: RolegateDenialSpike
        exp_alerts:
          - exp_labels: { account: new, severity: warning }
            exp_annotations:
              summary: Account new has over three times its usual rate of denials. See SHOW DENIALS.

  - name: failed logins alert once they last
    interval: 1m
    input_series:
      - series: rolegate_logins_total{instance="a", result="failed"}
        values: 0+60x15
      - series: rolegate_logins_total{instance="b", result="failed"}
        values: 0+1x15
      - series: rolegate_logins_total{instance="b", result="ok"}
        values: 0+600x15
    alert_rule_test:
      - { eval_time: 4m, alertname: RolegateFailedLogins, exp_alerts: [] }
      - eval_time: 10m
        alertname: RolegateFailedLogins
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: Logins keep failing on a. The audit log has the addresses.

  - name: a stale policy alerts, but not for one scrape
    interval: 30s
    input_series:
      - series: rolegate_policy_age_seconds{instance="a"}
        values: 1 8 1 1 20 50 80 1
    alert_rule_test:
      - { eval_time: 1m, alertname: RolegateStalePolicy, exp_alerts: [] }
      - eval_time: 3m
        alertname: RolegateStalePolicy
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: A worker of a has lost its lease on the policy, and allows nothing.
      - { eval_time: 3m30s, alertname: RolegateStalePolicy, exp_alerts: [] }

  - name: an upstream that is down, and a proxy that is down
    interval: 30s
    input_series:
      - series: rolegate_upstream_up{instance="a"}
        values: 1 1 0 0 0 1
      - series: up{job="rolegate", instance="b"}
        values: 1 0 0 0 0 1
      - series: up{job="another", instance="c"}
        values: 0x5
    alert_rule_test:
      - { eval_time: 1m, alertname: RolegateUpstreamDown, exp_alerts: [] }
      - eval_time: 2m
        alertname: RolegateUpstreamDown
        exp_alerts:
          - exp_labels: { instance: a, severity: critical }
            exp_annotations:
              summary: a can't reach PostgreSQL.
      - eval_time: 2m
        alertname: RolegateDown
        exp_alerts:
          - exp_labels: { job: rolegate, instance: b, severity: critical }
            exp_annotations:
              summary: b does not answer scrapes.
      - { eval_time: 2m30s, alertname: RolegateUpstreamDown, exp_alerts: [] }

  - name: lost audit lines alert for five minutes
    interval: 1m
    input_series:
      - series: rolegate_audit_lost_lines_total{instance="a"}
        values: 0 0 0 7x10
    alert_rule_test:
      - { eval_time: 2m, alertname: RolegateAuditLinesLost, exp_alerts: [] }
      - eval_time: 4m
        alertname: RolegateAuditLinesLost
        exp_alerts:
          - exp_labels: { instance: a, severity: warning }
            exp_annotations:
              summary: a is losing audit lines. Its disk is slow or full.
      - { eval_time: 10m, alertname: RolegateAuditLinesLost, exp_alerts: [] }
