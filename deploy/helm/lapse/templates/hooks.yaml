{{/* Takes the root, the Job's name and component, its hooks and weight, its command, and what "lapse.container" does. */}}
{{- define "lapse.job" }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ include "lapse.name" .root }}-{{ .name }}
  labels: {{ include "lapse.labels" . }}
  annotations:
    helm.sh/hook: {{ .hooks }}
    helm.sh/hook-weight: {{ .weight | quote }}
    helm.sh/hook-output-log-policy: hook-failed
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  # One that has failed stays this long, since not every tool prints its log.
  ttlSecondsAfterFinished: 3600
  backoffLimit: {{ .retries }}
  activeDeadlineSeconds: {{ int .root.Values.setup.activeDeadlineSeconds }}
  template:
    metadata:
      labels: {{ include "lapse.labels" (dict "root" .root "component" .component "more" .root.Values.podLabels) }}
      annotations: {{ toJson (.own.podAnnotations | default dict) }}
    spec:
      {{- include "lapse.pod" . | nindent 6 }}
      restartPolicy: Never
      containers:
        - name: {{ .component }}
          command: {{ toJson .command }}
          {{- include "lapse.container" . | nindent 10 }}
{{- end }}

{{- if .Values.setup.enabled }}
{{- $hooks := "pre-install,pre-upgrade" }}
{{- $policy := dict "name" (printf "%s-setup" (include "lapse.name" .)) }}
{{- $file := "/etc/lapse-policy/policy.toml" }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $policy.name }}
  labels: {{ include "lapse.labels" (dict "root" .) }}
  annotations:
    helm.sh/hook: {{ $hooks }},pre-rollback
    helm.sh/hook-weight: "-2"
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded,hook-failed
data:
  {{ include "lapse.policy" . }}

{{- /* Workers with the same variables share a Job. A rollback has none, since an outage must not keep it from the policy. */}}
{{- $groups := dict }}
{{- range $worker, $own := include "lapse.deployments" . | fromJson }}
{{- if and $.Values.setup.preflight $own.pods }}
{{- $name := empty $own.env | ternary "preflight" (printf "preflight-%s" $worker) }}
{{- $workers := append (dig $name "workers" list $groups) $worker }}
{{- $_ := set $groups $name (dict "workers" (without $workers "all") "env" $own.env) }}
{{- end }}
{{- end }}
{{- range $name, $group := $groups }}
{{- $own := set (omit $.Values.setup "env") "env" $group.env }}
{{- $command := concat (list "lapse" "preflight" "--policy" $file) $group.workers }}
{{- include "lapse.job" (dict "root" $ "name" $name "component" "preflight" "hooks" $hooks "weight" -1 "retries" 0 "command" $command "own" $own "policy" $policy) }}
{{- end }}

{{- $command := concat (list "lapse" "setup" "--policy" $file "--yes") .Values.setup.extraArgs }}
{{- include "lapse.job" (dict "root" . "name" "setup" "component" "setup" "hooks" (print $hooks ",pre-rollback") "weight" 0 "retries" 1 "command" $command "own" .Values.setup "policy" $policy "secret" .Values.setup.existingSecret) }}
{{- end }}

{{- include "lapse.job" (dict "root" . "name" "test" "component" "test" "hooks" "test" "weight" 0 "retries" 0 "command" (list "lapse" "status") "own" (omit .Values.setup "env")) }}
