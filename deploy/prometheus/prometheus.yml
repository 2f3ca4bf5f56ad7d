# A Prometheus for one or more packgate gateways:  prometheus --config.file=prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - recording.rules.yml
  - alert.rules.yml

scrape_configs:
  # The alert rules expect this job name.
  - job_name: packgate
    static_configs:
      # One entry for each gateway. A host name must be in that gateway's `http.hosts`; an IP address need not.
      - targets: ["127.0.0.1:9850"]
    # With `login_to_view`:
    # basic_auth: { username: prometheus, password_file: packgate.password }
    # With HTTPS:
    # scheme: https
    # tls_config: { ca_file: plant-ca.pem }
