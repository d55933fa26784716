# Scrapes any number of rigs. Run from this folder: prometheus --config.file prometheus.yml
global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - alerts.yml

scrape_configs:
  # The alerts and the Grafana dashboard need this job's name, and a `rig` label on every target.
  - job_name: caprig
    static_configs:
      - targets: ["127.0.0.1:9750"]
        labels: {rig: ageing}
      - targets: ["127.0.0.1:9751"]
        labels: {rig: screening}
    # For rigs on other hosts, behind a TLS proxy:
    # scheme: https
    # authorization: {credentials_file: /etc/prometheus/caprig-token}

# alerting:
#   alertmanagers:
#     - static_configs: [{targets: ["127.0.0.1:9093"]}]
