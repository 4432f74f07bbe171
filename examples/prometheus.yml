# The tutorial's Prometheus: one worker on this machine, and the project's alert rules.
global:
  scrape_interval: 2s
  evaluation_interval: 2s
rule_files: [../docker/prometheus/alerts.yml]
scrape_configs:
  - job_name: stream-icp
    static_configs:
      - targets: ["127.0.0.1:9464"]
