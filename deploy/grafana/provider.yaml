apiVersion: 1
providers:
  - name: stream-rp
    type: file
    options:
      path: /etc/grafana/dashboards
