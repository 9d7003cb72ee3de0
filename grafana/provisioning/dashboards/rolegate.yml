apiVersion: 1

providers:
  - name: rolegate
    type: file
    options:
      path: /var/lib/grafana/dashboards/rolegate
