{{- with .Values.networkPolicy }}
{{- if .enabled }}
apiVersion: networking.k8s.io/v1
kind: NetworkPolicy
metadata:
  name: {{ include "lapse.name" $ }}
  labels: {{ include "lapse.labels" (dict "root" $) }}
spec:
  podSelector:
    matchLabels: {{- include "lapse.selector" $ | nindent 6 }}
  policyTypes: [Ingress, Egress]
  {{- with .metricsFrom }}
  ingress: [{ from: {{ toJson . }}, ports: [{ port: http }] }]
  {{- end }}
  egress: {{ .egress | default (list dict) | toJson }}
{{- end }}
{{- end }}
