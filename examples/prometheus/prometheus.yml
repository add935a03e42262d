# Scrapes `rfs metrics --listen 127.0.0.1 --token-file /etc/rfs/metrics.token`.
# One target tells of the whole cluster.
rule_files:
  - alerts.yml

scrape_configs:
  - job_name: rfs
    scrape_interval: 15s
    authorization:
      credentials_file: /etc/rfs/metrics.token
    static_configs:
      - targets: ["127.0.0.1:7081"]
