# Prometheus on the host of these units. With stream-rp.service, 8750 is the only target.
rule_files: [../prometheus/alerts.yml]

scrape_configs:
  - job_name: stream-rp
    scrape_interval: 5s
    static_configs:
      - targets:
          - 127.0.0.1:8750  # dashboard
          - 127.0.0.1:8751  # events
          - 127.0.0.1:8752  # refactorizer
          - 127.0.0.1:8753  # ingest@H1
          - 127.0.0.1:8754  # ingest@L1
          - 127.0.0.1:8760  # worker@0
          - 127.0.0.1:8761  # worker@1
