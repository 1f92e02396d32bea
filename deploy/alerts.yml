# Prometheus alert rules. They expect the API processes to be scraped under the job name `glycast`.
groups:
  - name: glycast
    rules:
      - alert: GlycastDown
        expr: up{job="glycast"} == 0 or absent(up{job="glycast"})
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: An API process cannot be scraped, so none of its other alerts can fire.

      - alert: GlycastDatabaseFault
        expr: max by (job, code) (glycast_database_fault) == 1
        for: 30s
        labels: {severity: critical}
        annotations:
          summary: "Uploads are refused with {{ $labels.code }}."

      - alert: GlycastWorkerSilent
        expr: max by (job) (glycast_worker_heartbeat_age_seconds) > 30
        labels: {severity: critical}
        annotations:
          summary: No worker is checking alert rules, so patients are not warned of lows.

      - alert: GlycastChecksDelayed
        expr: max by (job) (glycast_oldest_check_age_seconds) > 30
        labels: {severity: critical}
        annotations:
          summary: An alert check has waited for over 30 seconds. Read the worker's log, or add a worker.

      - alert: GlycastDeliveriesDelayed
        expr: max by (job) (glycast_oldest_delivery_age_seconds) > 30
        labels: {severity: critical}
        annotations:
          summary: An event has waited for over 30 seconds to be sent. Read the worker's log.

      - alert: GlycastAlertMetricsMissing
        expr: absent(glycast_worker_heartbeat_age_seconds) or absent(glycast_oldest_check_age_seconds)
        for: 1m
        labels: {severity: critical}
        annotations:
          summary: No API process can tell whether alerts go out.

      # Every replica gives the counts of all workers, so the next two rules take the largest and not the sum.
      - alert: GlycastEventsSlow
        expr: histogram_quantile(0.95, max by (job, le) (rate(glycast_alert_delay_seconds_bucket[10m]))) > 10
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: One glucose event in twenty comes over 10 seconds after its reading.

      - alert: GlycastDeliveriesLost
        expr: max by (job, error) (increase(glycast_failed_deliveries_total{final="true"}[15m])) > 0
        labels: {severity: warning}
        annotations:
          summary: "Webhook deliveries were given up with {{ $labels.error }}."

      - alert: GlycastDeliveriesLackKey
        expr: max by (job, error) (increase(glycast_failed_deliveries_total{error=~"secret_key_.*"}[5m])) > 0
        labels: {severity: critical}
        annotations:
          summary: Webhooks wait, because a worker lacks the right GLYCAST_SECRET_KEY.

      - alert: GlycastServerErrors
        expr: >
          sum by (job) (rate(glycast_request_duration_seconds_count{status=~"5..", route!="/readyz"}[5m]))
          / sum by (job) (rate(glycast_request_duration_seconds_count{route!="/readyz"}[5m])) > 0.01
        for: 5m
        labels: {severity: warning}
        annotations:
          summary: Over 1% of requests end in a server error.

      - alert: GlycastCalibrationsPileUp
        expr: >
          max by (job) (min_over_time(glycast_queue_depth{kind="calibrate", status="queued"}[1h])) > 100
          and max by (job) (delta(glycast_queue_depth{kind="calibrate", status="queued"}[1h])) >= 0
        for: 1h
        labels: {severity: warning}
        annotations:
          summary: The queue of calibrations is long and does not shrink. Add a worker.
