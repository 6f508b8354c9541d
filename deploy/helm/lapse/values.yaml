image:
  repository: lapse
  tag: ""  # the chart's appVersion
  pullPolicy: IfNotPresent
  pullSecrets: []

# A Secret of yours with DATABASE_URL and AMQP_URL, and any of REDIS_URL, SMTP_URL and AWS_*.
existingSecret: ""
# A ServiceAccount of yours, say for access to S3.
serviceAccountName: ""

namespace: lapse           # LAPSE_NAMESPACE
exchange: platform.events  # LAPSE_EXCHANGE
# Other variables, like LAPSE_OBJECT_STORE or OTEL_EXPORTER_OTLP_ENDPOINT.
env: {}

# The hook that runs `lapse setup --yes` before each install and upgrade.
setup:
  enabled: true
  # The policy file's text: --set-file setup.policy=policy.toml
  policy: ""
  # For credentials that may declare queues. Empty: existingSecret.
  existingSecret: ""
  extraArgs: []

# Each may also have `resources` and `env` of its own. KEDA scales those with `maxReplicas`.
workers:
  accounts: { replicas: 2, maxReplicas: 6 }
  workspaces: { replicas: 2, maxReplicas: 4 }
  holds: { replicas: 2 }  # one works, and the others stand by
  timers: { replicas: 2, maxReplicas: 4 }
  scheduler: { replicas: 2 }
  notifier: { replicas: 1, maxReplicas: 2 }

resources:
  requests: { cpu: 50m, memory: 64Mi }
  limits: { memory: 256Mi }

podAnnotations: {}
nodeSelector: {}
tolerations: []
# For certificates, or a file:// store.
volumes: []
volumeMounts: []

keda:
  enabled: false
  messagesPerReplica: 100

podMonitor:
  enabled: false
  labels: {}

prometheusRule:
  enabled: false
  labels: {}
  # Where you publish docs/runbook.md.
  runbookUrl: docs/runbook.md
