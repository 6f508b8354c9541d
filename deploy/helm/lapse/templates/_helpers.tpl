{{- define "lapse.name" -}}
{{ .Release.Name | trunc 40 | trimSuffix "-" }}
{{- end }}

{{/* These can't change, since a Deployment's selector can't. */}}
{{- define "lapse.selector" -}}
app.kubernetes.io/name: lapse
app.kubernetes.io/instance: {{ .Release.Name | quote }}
{{- end }}

{{/* Takes the root, and optionally a component and more labels. */}}
{{- define "lapse.labels" -}}
{{- $labels := include "lapse.selector" .root | fromYaml }}
{{- with .component }}{{ $_ := set $labels "app.kubernetes.io/component" . }}{{ end }}
{{- merge $labels (.more | default dict) (.root.Values.commonLabels | default dict) (dict "app.kubernetes.io/managed-by" .root.Release.Service) | toJson }}
{{- end }}

{{- define "lapse.secret" -}}
{{ required "set existingSecret to a Secret with DATABASE_URL and AMQP_URL" .Values.existingSecret }}
{{- end }}

{{- define "lapse.policy" -}}
policy.toml: {{ required "give the policy: --set-file setup.policy=policy.toml" .Values.setup.policy | toJson }}
{{- end }}

{{/* Takes the root, the pod's own values, and optionally the source of the policy's volume. */}}
{{- define "lapse.pod" -}}
{{- $values := .root.Values -}}
automountServiceAccountToken: false
enableServiceLinks: false
securityContext: {{ toJson $values.podSecurityContext }}
{{- with $values.serviceAccountName }}
serviceAccountName: {{ . | quote }}
{{- end }}
{{- with $values.priorityClassName }}
priorityClassName: {{ . | quote }}
{{- end }}
imagePullSecrets: {{ toJson $values.image.pullSecrets }}
nodeSelector: {{ toJson $values.nodeSelector }}
tolerations: {{ toJson $values.tolerations }}
affinity: {{ .own.affinity | default $values.affinity | toJson }}
{{- $volumes := append $values.volumes (dict "name" "lapse-scratch" "emptyDir" (dict "sizeLimit" $values.scratchSize)) }}
{{- with .policy }}{{ $volumes = append $volumes (dict "name" "lapse-policy" "configMap" .) }}{{ end }}
volumes: {{ toJson $volumes }}
{{- end }}

{{/* Takes what "lapse.pod" does, and optionally a second Secret and variables that no value may replace. */}}
{{- define "lapse.container" -}}
{{- $values := .root.Values -}}
image: "{{ $values.image.repository }}:{{ $values.image.tag | default .root.Chart.AppVersion }}"
imagePullPolicy: {{ $values.image.pullPolicy }}
securityContext: {{ toJson $values.securityContext }}
resources: {{ .own.resources | default $values.resources | toJson }}
terminationMessagePolicy: FallbackToLogsOnError
workingDir: /tmp
{{- $mounts := $values.volumeMounts }}
{{- $hasScratch := false }}
{{- range $mounts }}{{ $hasScratch = or $hasScratch (eq (clean .mountPath) "/tmp") }}{{ end }}
{{- if not $hasScratch }}{{ $mounts = append $mounts (dict "name" "lapse-scratch" "mountPath" "/tmp") }}{{ end }}
{{- if .policy }}{{ $mounts = append $mounts (dict "name" "lapse-policy" "mountPath" "/etc/lapse-policy" "readOnly" true) }}{{ end }}
volumeMounts: {{ toJson $mounts }}
envFrom:
  - secretRef: { name: {{ include "lapse.secret" .root | quote }} }
  {{- with .secret }}
  - secretRef: { name: {{ . | quote }} }
  {{- end }}
env:
  {{- $all := dict }}
  {{- range list $values.env .own.env .fixed (dict "LAPSE_NAMESPACE" $values.namespace "LAPSE_EXCHANGE" $values.exchange "LAPSE_HTTP_ADDR" "0.0.0.0:9090") }}
  {{- range $name, $value := . }}{{ $_ := set $all $name $value }}{{ end }}
  {{- end }}
  {{- range $name, $value := $all }}
  {{- if kindIs "map" $value }}
  - { name: {{ $name | quote }}, valueFrom: {{ toJson $value.valueFrom }} }
  {{- else }}
  {{- /* Helm reads numbers as floats, and would write a million as 1e+06. */}}
  - { name: {{ $name | quote }}, value: {{ kindIs "string" $value | ternary $value (toJson $value) | quote }} }
  {{- end }}
  {{- end }}
{{- end }}
