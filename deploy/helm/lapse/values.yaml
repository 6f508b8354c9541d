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
# Other variables, like LAPSE_OBJECT_STORE. A value is a text, a number or { valueFrom: ... }.
env: {}

# The most connections to PostgreSQL that the whole release opens, at its most replicas.
connections: 30

# The hook that runs `lapse setup --yes` before each install, upgrade and rollback.
setup:
  enabled: true
  # The policy file's text: --set-file setup.policy=policy.toml
  policy: ""
  # A Secret whose variables replace those of existingSecret, for an AMQP_URL that may declare queues.
  existingSecret: ""
  extraArgs: []
  # Runs `lapse preflight` with the workers' settings first, except in a rollback.
  preflight: true
  activeDeadlineSeconds: 600
  # For the hooks' pods, which don't get the top-level ones.
  podAnnotations: {}

# Each may also have `resources`, `affinity` and `env` of its own. KEDA scales those with `maxReplicas`.
workers:
  accounts: { replicas: 2, maxReplicas: 4 }
  workspaces: { replicas: 2, maxReplicas: 4 }
  holds: { replicas: 2 }  # one works, and the others stand by
  timers: { replicas: 2, maxReplicas: 4 }
  scheduler: { replicas: 2 }
  notifier: { replicas: 1, maxReplicas: 2 }

# One Deployment of `lapse run`, in place of those in `workers`. It takes the same keys as they do.
allInOne:
  enabled: false
  replicas: 2
  maxReplicas: 4

resources:
  requests: { cpu: 50m, memory: 64Mi }
  limits: { memory: 256Mi }

# To remove one of these keys, as on OpenShift, set it to null.
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: { type: RuntimeDefault }
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }

# For every resource and pod.
commonLabels: {}
podLabels: {}
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""
# For certificates, or a file:// store.
volumes: []
volumeMounts: []
# The size of /tmp, which is where commands in a pod write.
scratchSize: 1Gi

networkPolicy:
  enabled: false
  # The peers that may read /metrics. Empty: nobody.
  metricsFrom: []
  # The rules for what the pods may reach, DNS included. Empty: anything.
  egress: []

keda:
  enabled: false
  messagesPerReplica: 100
  # Of the runs that have been deleting for over a second, and the workspaces that wait behind them.
  runsPerReplica: 1

podMonitor:
  enabled: false
  labels: {}

prometheusRule:
  enabled: false
  labels: {}
  # Where you publish docs/runbook.md.
  runbookUrl: docs/runbook.md
