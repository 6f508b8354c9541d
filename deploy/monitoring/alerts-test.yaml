# Each alert fires once for two pods, not before its time, and not for a near miss.
rule_files: [../helm/lapse/alerts.yaml]
evaluation_interval: 1m
tests:
  - interval: 1m
    input_series:
      - { series: 'lapse_job_failed{name="purge", job="ill", pod="a"}', values: 1+0x20 }
      - { series: 'lapse_job_failed{name="purge", job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'lapse_job_failed{name="purge", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseJobFailed, eval_time: 0m, exp_alerts: [] }
      - alertname: LapseJobFailed
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: ill, name: purge, severity: warning }
            exp_annotations:
              summary: The job purge failed
              runbook_url: docs/runbook.md#job-failed
  - interval: 1m
    input_series:
      - { series: 'lapse_policy_problems{job="ill", pod="a"}', values: 0 2+0x20 }
      - { series: 'lapse_policy_problems{job="ill", pod="b"}', values: 0 2+0x20 }
      - { series: 'lapse_policy_problems{job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapsePolicyBehind, eval_time: 0m, exp_alerts: [] }
      - alertname: LapsePolicyBehind
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: ill, severity: warning }
            exp_annotations:
              summary: The policy doesn't cover the schema, so erasures can't finish
              runbook_url: docs/runbook.md#policy-behind
  - interval: 1m
    input_series:
      - { series: 'lapse_job_late_seconds{name="purge", job="ill", pod="a"}', values: 3601+0x20 }
      - { series: 'lapse_job_late_seconds{name="purge", job="ill", pod="b"}', values: 3601+0x20 }
      - { series: 'lapse_job_late_seconds{name="purge", job="well", pod="c"}', values: 3600+0x20 }
    alert_rule_test:
      - { alertname: LapseJobMissed, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseJobMissed
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, name: purge, severity: warning }
            exp_annotations:
              summary: The job purge has missed its slot
              runbook_url: docs/runbook.md#job-missed
  - interval: 1m
    input_series:
      - { series: 'lapse_dead_letters{queue="accounts", job="ill", pod="a"}', values: 1+0x20 }
      - { series: 'lapse_dead_letters{queue="accounts", job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'lapse_dead_letters{queue="accounts", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseDeadLetters, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseDeadLetters
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, queue: accounts, severity: warning }
            exp_annotations:
              summary: The accounts queue has dead letters
              runbook_url: docs/runbook.md#dead-letters
  - interval: 1m
    input_series:
      - { series: 'lapse_deletion_blocked{cause="pause", job="ill", pod="a"}', values: 1+0x20 }
      - { series: 'lapse_deletion_blocked{cause="pause", job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'lapse_deletion_blocked{cause="pause", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseDeletionBlocked, eval_time: 14m, exp_alerts: [] }
      - alertname: LapseDeletionBlocked
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: ill, cause: pause, severity: critical }
            exp_annotations:
              summary: Deletion is blocked by pause
              runbook_url: docs/runbook.md#deletion-blocked
  - interval: 1m
    input_series:
      - { series: 'lapse_brake_waiting{kind="account", job="ill", pod="a"}', values: 0 1+0x20 }
      - { series: 'lapse_brake_waiting{kind="account", job="ill", pod="b"}', values: 0 1+0x20 }
      - { series: 'lapse_brake_waiting{kind="account", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseBrakeApplied, eval_time: 0m, exp_alerts: [] }
      - alertname: LapseBrakeApplied
        eval_time: 1m
        exp_alerts:
          - exp_labels: { job: ill, kind: account, severity: critical }
            exp_annotations:
              summary: More accounts are to be erased than the brake allows
              runbook_url: docs/runbook.md#brake-applied
  - interval: 1m
    input_series:
      - { series: 'lapse_erasures{state="overdue", job="ill", pod="a"}', values: 1+0x20 }
      - { series: 'lapse_erasures{state="overdue", job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'lapse_erasures{state="overdue", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseErasureOverdue, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseErasureOverdue
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, state: overdue, severity: critical }
            exp_annotations:
              summary: An erasure is past its deadline
              runbook_url: docs/runbook.md#erasure-overdue
  - interval: 1m
    input_series:
      - { series: 'lapse_outbox_lag_seconds{job="ill", pod="a"}', values: 61+0x20 }
      - { series: 'lapse_outbox_lag_seconds{job="ill", pod="b"}', values: 61+0x20 }
      - { series: 'lapse_outbox_lag_seconds{job="well", pod="c"}', values: 60+0x20 }
    alert_rule_test:
      - { alertname: LapseOutboxStuck, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseOutboxStuck
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, severity: critical }
            exp_annotations:
              summary: Events are not leaving the outbox
              runbook_url: docs/runbook.md#outbox-stuck
  - interval: 1m
    input_series:
      - { series: 'lapse_stalled{queue="timers", job="ill", pod="a"}', values: 1+0x20 }
      - { series: 'lapse_stalled{queue="timers", job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'lapse_stalled{queue="timers", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseStalled, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseStalled
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, queue: timers, severity: critical }
            exp_annotations:
              summary: Work of the timers queue is due, and doesn't advance
              runbook_url: docs/runbook.md#stalled
  - interval: 1m
    input_series:
      - { series: 'lapse_queue_consumers{queue="holds", job="ill", pod="a"}', values: 0+0x20 }
      - { series: 'lapse_queue_consumers{queue="holds", job="ill", pod="b"}', values: 0+0x20 }
      - { series: 'lapse_queue_consumers{queue="holds", job="well", pod="c"}', values: 1+0x20 }
      - { series: 'lapse_queue_consumers{queue="notifier", job="well", pod="c"}', values: 0+0x20 }
      - { series: 'lapse_queue_messages{queue="notifier", job="well", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseNoConsumer, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseNoConsumer
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, queue: holds, severity: critical }
            exp_annotations:
              summary: Nobody consumes the holds queue
              runbook_url: docs/runbook.md#no-consumer
  - interval: 1m
    input_series:
      - { series: 'lapse_queue_messages{queue="accounts", job="ill", pod="a"}', values: 101+50x40 }
      - { series: 'lapse_queue_messages{queue="accounts", job="ill", pod="b"}', values: 101+50x40 }
      - { series: 'lapse_queue_messages{queue="accounts", job="draining", pod="c"}', values: 9000-50x40 }
      - { series: 'lapse_queue_messages{queue="accounts", job="small", pod="d"}', values: 0+2x40 }
    alert_rule_test:
      - { alertname: LapseBacklogGrowing, eval_time: 24m, exp_alerts: [] }
      - alertname: LapseBacklogGrowing
        eval_time: 25m
        exp_alerts:
          - exp_labels: { job: ill, queue: accounts, severity: warning }
            exp_annotations:
              summary: The accounts queue keeps growing
              runbook_url: docs/runbook.md#backlog-growing
  - interval: 1m
    input_series:
      - { series: 'up{job="ill", pod="a"}', values: 0+0x20 }
      - { series: 'up{job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'lapse_ready{job="ill", pod="b"}', values: 1+0x20 }
      - { series: 'up{job="another program", pod="c"}', values: 0+0x20 }
    alert_rule_test:
      - { alertname: LapseWorkerDown, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseWorkerDown
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, pod: a, severity: warning }
            exp_annotations:
              summary: The worker a doesn't answer
              runbook_url: docs/runbook.md#worker-down
  - interval: 1m
    input_series:
      - { series: 'lapse_ready{job="ill", instance="a:9090"}', values: 0+0x20 }
      - { series: 'lapse_ready{job="ill", instance="b:9090"}', values: 0 1+0x20 }
    alert_rule_test:
      - { alertname: LapseWorkerUnready, eval_time: 14m, exp_alerts: [] }
      - alertname: LapseWorkerUnready
        eval_time: 15m
        exp_alerts:
          - exp_labels: { job: ill, instance: "a:9090", severity: warning }
            exp_annotations:
              summary: The worker a:9090 is not ready
              runbook_url: docs/runbook.md#worker-down
  - interval: 1m
    input_series:
      - { series: 'lapse_database_writable{job="ill", pod="a"}', values: 0+0x20 }
      - { series: 'lapse_database_writable{job="ill", pod="b"}', values: 0+0x20 }
      - { series: 'lapse_database_writable{job="well", pod="c"}', values: 1+0x20 }
    alert_rule_test:
      - { alertname: LapseDatabaseReadOnly, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseDatabaseReadOnly
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, severity: critical }
            exp_annotations:
              summary: The database is read-only or full
              runbook_url: docs/runbook.md#database-read-only
  - interval: 1m
    input_series:
      - { series: 'lapse_server_up{server="rabbitmq", job="ill", pod="a"}', values: 0+0x20 }
      - { series: 'lapse_server_up{server="rabbitmq", job="ill", pod="b"}', values: 0+0x20 }
      - { series: 'lapse_server_up{server="rabbitmq", job="well", pod="c"}', values: 1+0x20 }
    alert_rule_test:
      - { alertname: LapseServerAway, eval_time: 4m, exp_alerts: [] }
      - alertname: LapseServerAway
        eval_time: 5m
        exp_alerts:
          - exp_labels: { job: ill, server: rabbitmq, severity: critical }
            exp_annotations:
              summary: No worker reaches rabbitmq
              runbook_url: docs/runbook.md#server-away
  - interval: 1m
    input_series:
      - { series: 'lapse_server_up{server="rabbitmq"}', values: 1+0x20 stale }
    alert_rule_test:
      - { alertname: LapseSilent, eval_time: 20m, exp_alerts: [] }
      - alertname: LapseSilent
        eval_time: 35m
        exp_alerts:
          - exp_labels: { severity: critical }
            exp_annotations:
              summary: No worker is being scraped, so no other alert can fire
              runbook_url: docs/runbook.md#server-away
