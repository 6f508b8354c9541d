{{- range $worker, $own := .Values.workers }}
{{- $name := printf "%s-%s" (include "lapse.name" $) $worker }}
{{- $labels := printf "%s\napp.kubernetes.io/component: %s" (include "lapse.labels" $) $worker }}
{{- $isScaled := and $.Values.keda.enabled $own.maxReplicas }}
---
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  {{- if not $isScaled }}
  replicas: {{ $own.replicas }}
  {{- end }}
  selector:
    matchLabels: {{- $labels | nindent 6 }}
  template:
    metadata:
      labels: {{- $labels | nindent 8 }}
      annotations: {{ toJson $.Values.podAnnotations }}
    spec:
      {{- include "lapse.pod" $ | nindent 6 }}
      terminationGracePeriodSeconds: 30
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- $labels | nindent 14 }}
      volumes: {{ toJson $.Values.volumes }}
      containers:
        - name: {{ $worker }}
          command: [lapse-{{ $worker }}]
          {{- include "lapse.container" (dict "root" $ "own" $own "secret" (include "lapse.secret" $)) | nindent 10 }}
          volumeMounts: {{ toJson $.Values.volumeMounts }}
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
  labels: {{- $labels | nindent 4 }}
spec:
  maxUnavailable: 1
  selector:
    matchLabels: {{- $labels | nindent 6 }}
{{- if $isScaled }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata:
  name: {{ $name }}
  labels: {{- $labels | nindent 4 }}
spec:
  scaleTargetRef: { name: {{ $name }} }
  # KEDA sees no message that a worker has in hand, so it must never take the last replica.
  minReplicaCount: {{ max 1 $own.replicas }}
  maxReplicaCount: {{ $own.maxReplicas }}
  triggers:
    - type: rabbitmq
      metadata:
        protocol: amqp
        hostFromEnv: AMQP_URL
        queueName: {{ printf "%s.%s" $.Values.namespace $worker | quote }}
        mode: QueueLength
        value: {{ $.Values.keda.messagesPerReplica | int | quote }}
{{- end }}
{{- end }}
