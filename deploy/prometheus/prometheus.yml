global:
  scrape_interval: 5s
  evaluation_interval: 15s

rule_files: [alerts.yml]

scrape_configs:
  # For `stream-rp run`, its one address is the only target.
  - job_name: stream-rp
    static_configs:
      - targets:
          - ingest-h1:8750
          - ingest-l1:8750
          - worker-0:8750
          - worker-1:8750
          - refactorizer:8750
          - events:8750
          - dashboard:8750
