# Every process reports the same gauges, so most rules take the highest over the pods.
groups:
  - name: lapse
    rules:
      - alert: LapseJobFailed
        expr: max without (instance, pod, container, endpoint) (lapse_job_failed) > 0
        for: 1m
        labels: { severity: warning }
        annotations:
          summary: The job {{ $labels.name }} failed
          runbook_url: docs/runbook.md#job-failed
      - alert: LapsePolicyBehind
        expr: max without (instance, pod, container, endpoint) (lapse_policy_problems) > 0
        labels: { severity: warning }
        annotations:
          summary: The policy doesn't cover the schema, so erasures can't finish
          runbook_url: docs/runbook.md#policy-behind
      - alert: LapseJobMissed
        expr: max without (instance, pod, container, endpoint) (lapse_job_late_seconds) > 3600
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The job {{ $labels.name }} has missed its slot
          runbook_url: docs/runbook.md#job-missed
      - alert: LapseDeadLetters
        expr: max without (instance, pod, container, endpoint) (lapse_dead_letters) > 0
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.queue }} queue has dead letters
          runbook_url: docs/runbook.md#dead-letters
      - alert: LapseDeletionBlocked
        expr: max without (instance, pod, container, endpoint) (lapse_deletion_blocked) > 0
        for: 15m
        labels: { severity: critical }
        annotations:
          summary: Deletion is blocked by {{ $labels.cause }}
          runbook_url: docs/runbook.md#deletion-blocked
      - alert: LapseBrakeApplied
        expr: max without (instance, pod, container, endpoint) (lapse_brake_waiting) > 0
        labels: { severity: critical }
        annotations:
          summary: More {{ $labels.kind }}s are to be erased than the brake allows
          runbook_url: docs/runbook.md#brake-applied
      - alert: LapseErasureOverdue
        expr: max without (instance, pod, container, endpoint) (lapse_erasures{state="overdue"}) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: An erasure is past its deadline
          runbook_url: docs/runbook.md#erasure-overdue
      - alert: LapseOutboxStuck
        expr: max without (instance, pod, container, endpoint) (lapse_outbox_lag_seconds) > 60
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Events are not leaving the outbox
          runbook_url: docs/runbook.md#outbox-stuck
      - alert: LapseStalled
        expr: max without (instance, pod, container, endpoint) (lapse_stalled) > 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Work of the {{ $labels.queue }} queue is due, and doesn't advance
          runbook_url: docs/runbook.md#stalled
      # A platform that sends no mail needs no notifier.
      - alert: LapseNoConsumer
        expr: >-
          max without (instance, pod, container, endpoint) (lapse_queue_consumers) == 0
          unless max without (instance, pod, container, endpoint) (lapse_queue_messages{queue="notifier"}) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: Nobody consumes the {{ $labels.queue }} queue
          runbook_url: docs/runbook.md#no-consumer
      - alert: LapseBacklogGrowing
        expr: >-
          max without (instance, pod, container, endpoint) (lapse_queue_messages) > 100
          > max without (instance, pod, container, endpoint) (lapse_queue_messages offset 10m)
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The {{ $labels.queue }} queue keeps growing
          runbook_url: docs/runbook.md#backlog-growing
      # A pod that crashes at its start has never had a metric of its own, but its job has.
      - alert: LapseWorkerDown
        expr: up == 0 and on (job) last_over_time(lapse_ready[1d])
        for: 5m
        labels: { severity: warning }
        annotations:
          summary: The worker {{ or $labels.pod $labels.instance }} doesn't answer
          runbook_url: docs/runbook.md#worker-down
      - alert: LapseWorkerUnready
        expr: lapse_ready == 0
        for: 15m
        labels: { severity: warning }
        annotations:
          summary: The worker {{ or $labels.pod $labels.instance }} is not ready
          runbook_url: docs/runbook.md#worker-down
      - alert: LapseDatabaseReadOnly
        expr: min without (instance, pod, container, endpoint) (lapse_database_writable) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: The database is read-only or full
          runbook_url: docs/runbook.md#database-read-only
      - alert: LapseServerAway
        expr: max without (instance, pod, container, endpoint) (lapse_server_up) == 0
        for: 5m
        labels: { severity: critical }
        annotations:
          summary: No worker reaches {{ $labels.server }}
          runbook_url: docs/runbook.md#server-away
      - alert: LapseSilent
        expr: absent(lapse_server_up)
        for: 10m
        labels: { severity: critical }
        annotations:
          summary: No worker is being scraped, so no other alert can fire
          runbook_url: docs/runbook.md#server-away
