apiVersion: 1
providers:
  - name: packgate
    folder: packgate
    type: file
    options:
      path: /etc/grafana/provisioning/dashboards/packgate
