{{- if .Values.podMonitor.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PodMonitor
metadata:
  name: {{ include "lapse.name" . }}
  labels: {{ include "lapse.labels" (dict "root" . "more" .Values.podMonitor.labels) }}
spec:
  selector:
    matchLabels: {{- include "lapse.selector" . | nindent 6 }}
  podMetricsEndpoints: [{ port: http, path: /metrics, interval: 30s }]
{{- end }}
{{- if .Values.prometheusRule.enabled }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata:
  name: {{ include "lapse.name" . }}
  labels: {{ include "lapse.labels" (dict "root" . "more" .Values.prometheusRule.labels) }}
spec: {{- .Files.Get "alerts.yaml" | replace "docs/runbook.md" .Values.prometheusRule.runbookUrl | nindent 2 }}
{{- end }}
