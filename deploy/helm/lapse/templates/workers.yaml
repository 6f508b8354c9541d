{{- $policy := dict }}
{{- if .Values.setup.enabled }}
{{- /* Optional, so that the file also goes from running pods if a rollback removes this. They then stop deleting. */}}
{{- $policy = dict "name" (printf "%s-policy" (include "lapse.name" .)) "optional" true }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $policy.name }}
  labels: {{ include "lapse.labels" (dict "root" .) }}
data:
  {{ include "lapse.policy" . }}
{{- end }}
{{- range $worker, $own := include "lapse.deployments" . | fromJson }}
{{- $name := printf "%s-%s" (include "lapse.name" $) $worker }}
{{- $selector := printf "%s\napp.kubernetes.io/component: %s" (include "lapse.selector" $) $worker }}
{{- $labels := include "lapse.labels" (dict "root" $ "component" $worker) }}
{{- $deletes := has $worker (list "timers" "all") }}
{{- $fixed := dict "LAPSE_CONNECTIONS" $own.connections }}
{{- $annotations := merge (dict) $.Values.podAnnotations (dict "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes" "lapse-scratch") }}
{{- if and $policy $deletes }}
{{- $_ := set $fixed "LAPSE_POLICY_FILE" "/etc/lapse-policy/policy.toml" }}
{{- /* A running pod would see the new file only after a minute. */}}
{{- $annotations = merge (dict "checksum/policy" (sha256sum $.Values.setup.policy)) $annotations }}
{{- end }}
{{- $pod := dict "root" $ "own" $own "policy" $policy "fixed" $fixed }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  {{- if not $own.isScaled }}
  replicas: {{ int $own.replicas }}
  {{- end }}
  # A further pod would have no connections in the budget. Messages wait in their queue meanwhile.
  strategy: { type: RollingUpdate, rollingUpdate: { maxSurge: 0, maxUnavailable: 1 } }
  selector:
    matchLabels: {{- $selector | nindent 6 }}
  template:
    metadata:
      labels: {{ include "lapse.labels" (dict "root" $ "component" $worker "more" $.Values.podLabels) }}
      annotations: {{ toJson $annotations }}
    spec:
      {{- include "lapse.pod" $pod | nindent 6 }}
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $selector | nindent 14 }}
      containers:
        - name: {{ $worker }}
          command: {{ eq $worker "all" | ternary "[lapse, run]" (printf "[lapse-%s]" $worker) }}
          {{- include "lapse.container" $pod | nindent 10 }}
          ports: [{ name: http, containerPort: 9090 }]
          livenessProbe:
            httpGet: { path: /healthz, port: http }
            timeoutSeconds: 5
          readinessProbe:
            httpGet: { path: /readyz, port: http }
            timeoutSeconds: 5
---
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  maxUnavailable: 1
  # While a server is away no pod is ready, and none could otherwise be moved.
  unhealthyPodEvictionPolicy: AlwaysAllow
  selector:
    matchLabels: {{- $selector | nindent 6 }}
{{- if $own.isScaled }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ $name }}
  labels: {{ $labels }}
spec:
  scaleTargetRef: { name: {{ $name }} }
  # KEDA sees no message that a worker has in hand, so it must never take the last replica.
  minReplicaCount: {{ max 1 $own.replicas }}
  maxReplicaCount: {{ int $own.pods }}
  triggers:
    {{- range eq $worker "all" | ternary (list "accounts" "workspaces" "timers") (list $worker) }}
    - type: rabbitmq
      metadata:
        protocol: amqp
        hostFromEnv: AMQP_URL
        queueName: {{ printf "%s.%s" $.Values.namespace . | quote }}
        mode: QueueLength
        value: {{ $.Values.keda.messagesPerReplica | int | quote }}
    {{- end }}
    {{- if $deletes }}
    # A run that is at work is in no queue.
    - type: postgresql
      metadata:
        connectionFromEnv: DATABASE_URL
        query: SELECT lapse.replicas_wanted()
        targetQueryValue: {{ $.Values.keda.runsPerReplica | int | quote }}
    {{- end }}
{{- end }}
{{- end }}
