# Prometheus rules for vatd. They expect the scrape job to be named vatd.
groups:
  - name: vatd
    rules:
      - alert: VatdDown
        expr: up{job="vatd"} == 0
        for: 2m
        labels: {severity: critical}
        annotations:
          summary: "vatd on {{ $labels.instance }} does not answer, and nothing is being deleted"
      - alert: VatdVatClosed
        expr: vatd_vat_state{state!~"ok|scanning|draining"} == 1
        for: 5m
        labels: {severity: critical}
        annotations:
          summary: "Vat {{ $labels.vat }} is {{ $labels.state }}; 'vatctl status' says why"
      - alert: VatdWritesRefused
        expr: increase(vatd_class_refused_writes_total[10m]) > 0
        labels: {severity: critical}
        annotations:
          summary: "Writes of class {{ $labels.class }} are refused; 'vatctl log' says why"
      - alert: VatdNeedsAttention
        expr: vatd_alert{event!~"vat-closed|vat-full|vat-stalled|vat-avoided|needs-confirm"} == 1
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: "vatd on {{ $labels.instance }} reports {{ $labels.event }}; 'vatctl status' says more"
      - alert: VatdWaterlineHigh
        expr: vatd_vat_waterline > 50
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: "Vat {{ $labels.vat }} deletes data worth {{ $value | humanize }} of 100; add room"
      - alert: VatdReadLimitExceeded
        expr: vatd_vat_read_bytes_per_second > (vatd_vat_read_limit_bytes_per_second > 0)
        for: 30m
        labels: {severity: warning}
        annotations:
          summary: "Vat {{ $labels.vat }} is read faster than its read_limit"
