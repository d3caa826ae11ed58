# For 'promtool test rules': each alert fires for what is wrong, and for nothing else.
rule_files: [../../../systemd/packaging/alerts.yml]
tests:
  - interval: 1m
    input_series:
      - {series: 'up{job="vatd",instance="a"}', values: 0x70}
      - {series: 'vatd_vat_state{vat="good",state="ok"}', values: 1x70}
      - {series: 'vatd_vat_state{vat="bad",state="missing"}', values: 1x70}
      - {series: 'vatd_alert{vat="bad",event="vat-closed"}', values: 1x70}
      - {series: 'vatd_alert{event="clock-stepped"}', values: 1x70}
      - {series: 'vatd_class_refused_writes_total{class="good"}', values: 5x70}
      - {series: 'vatd_class_refused_writes_total{class="bad"}', values: 0+1x70}
      - {series: 'vatd_vat_waterline{vat="good"}', values: 5x70}
      - {series: 'vatd_vat_waterline{vat="bad"}', values: 80x70}
      - {series: 'vatd_vat_read_bytes_per_second{vat="good"}', values: 200x70}
      - {series: 'vatd_vat_read_limit_bytes_per_second{vat="good"}', values: 0x70}
      - {series: 'vatd_vat_read_bytes_per_second{vat="bad"}', values: 200x70}
      - {series: 'vatd_vat_read_limit_bytes_per_second{vat="bad"}', values: 100x70}
    promql_expr_test:
      - expr: count by (alertname, vat, class) (ALERTS{alertstate="firing"})
        eval_time: 65m
        exp_samples:
          - {labels: '{alertname="VatdDown"}', value: 1}
          - {labels: '{alertname="VatdVatClosed",vat="bad"}', value: 1}
          - {labels: '{alertname="VatdWritesRefused",class="bad"}', value: 1}
          - {labels: '{alertname="VatdNeedsAttention"}', value: 1}
          - {labels: '{alertname="VatdWaterlineHigh",vat="bad"}', value: 1}
          - {labels: '{alertname="VatdReadLimitExceeded",vat="bad"}', value: 1}
