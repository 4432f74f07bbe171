global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files: [alerts.yml]

alerting:
  alertmanagers:
    - static_configs:
        - targets: ["alertmanager:9093"]

scrape_configs:
  # One job for each consumer group, with a name that starts with stream-icp: the rules add workers up by job.
  - job_name: stream-icp
    static_configs:
      - targets: ["worker-1:9464", "worker-2:9464"]
  # Its servers are a job of their own, or they would hide that no worker answers.
  - job_name: stream-icp-serve
    static_configs:
      - targets: ["server:8470"]
