{{- define "lapse.name" -}}
{{ .Release.Name | trunc 50 | trimSuffix "-" }}
{{- end }}

{{- define "lapse.labels" -}}
app.kubernetes.io/name: lapse
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{- define "lapse.secret" -}}
{{ required "set existingSecret to a Secret with DATABASE_URL and AMQP_URL" .Values.existingSecret }}
{{- end }}

{{- define "lapse.pod" -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  seccompProfile: { type: RuntimeDefault }
{{- with .Values.serviceAccountName }}
serviceAccountName: {{ . | quote }}
{{- end }}
imagePullSecrets: {{ toJson .Values.image.pullSecrets }}
nodeSelector: {{ toJson .Values.nodeSelector }}
tolerations: {{ toJson .Values.tolerations }}
{{- end }}

{{/* Takes the root, the name of a Secret, and the container's own values. */}}
{{- define "lapse.container" -}}
{{- $values := .root.Values -}}
image: "{{ $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}"
imagePullPolicy: {{ $values.image.pullPolicy }}
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities: { drop: [ALL] }
resources: {{ .own.resources | default $values.resources | toJson }}
envFrom:
  - secretRef: { name: {{ .secret | quote }} }
env:
  {{- $fixed := dict "LAPSE_NAMESPACE" $values.namespace "LAPSE_EXCHANGE" $values.exchange "LAPSE_HTTP_ADDR" "0.0.0.0:9090" }}
  {{- range $name, $value := mergeOverwrite (dict) $values.env (.own.env | default dict) $fixed }}
  {{- /* Helm reads numbers as floats, and would write a million as 1e+06. */}}
  - { name: {{ $name | quote }}, value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }} }
  {{- end }}
{{- end }}
