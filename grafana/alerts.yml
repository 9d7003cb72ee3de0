groups:
  - name: rolegate
    rules:
      - alert: RolegateDenialSpike
        # The floor keeps a quiet account from alerting on a few typing errors. A new account has a baseline of zero.
        expr: |
          sum by (account) (rate(rolegate_decisions_total{decision="deny"}[5m])) > 0.2
          unless
          sum by (account) (rate(rolegate_decisions_total{decision="deny"}[5m]))
            <= 3 * sum by (account) (rate(rolegate_decisions_total{decision="deny"}[1h] offset 5m))
        for: 2m
        labels:
          severity: warning
        annotations:
          summary: Account {{ $labels.account }} has over three times its usual rate of denials. See SHOW DENIALS.

      - alert: RolegateFailedLogins
        expr: sum by (instance) (rate(rolegate_logins_total{result="failed"}[5m])) > 0.2
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Logins keep failing on {{ $labels.instance }}. The audit log has the addresses.

      - alert: RolegateStalePolicy
        expr: rolegate_policy_age_seconds > 5
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: A worker of {{ $labels.instance }} has lost its lease on the policy, and allows nothing.

      - alert: RolegateUpstreamDown
        expr: rolegate_upstream_up == 0
        for: 30s
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} can't reach PostgreSQL."

      - alert: RolegateDown
        expr: up{job="rolegate"} == 0
        for: 1m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} does not answer scrapes."

      - alert: RolegateAuditLinesLost
        expr: increase(rolegate_audit_lost_lines_total[5m]) > 0
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} is losing audit lines. Its disk is slow or full."
