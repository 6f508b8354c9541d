{{- if .Values.setup.enabled }}
{{- $name := printf "%s-setup" (include "lapse.name" .) }}
apiVersion: v1
kind: ConfigMap
metadata:
  name: {{ $name }}
  labels: {{- include "lapse.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    helm.sh/hook-weight: "-1"
data:
  policy.toml: {{ required "give the policy: --set-file setup.policy=policy.toml" .Values.setup.policy | toJson }}
---
apiVersion: batch/v1
kind: Job
metadata:
  name: {{ $name }}
  labels: {{- include "lapse.labels" . | nindent 4 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
spec:
  backoffLimit: 2
  template:
    spec:
      {{- include "lapse.pod" . | nindent 6 }}
      restartPolicy: Never
      volumes: {{ append .Values.volumes (dict "name" "policy" "configMap" (dict "name" $name)) | toJson }}
      containers:
        - name: setup
          command: {{ concat (list "lapse" "setup" "--policy" "/etc/lapse/policy.toml" "--yes") .Values.setup.extraArgs | toJson }}
          {{- include "lapse.container" (dict "root" . "own" .Values.setup "secret" (.Values.setup.existingSecret | default (include "lapse.secret" .))) | nindent 10 }}
          volumeMounts: {{ append .Values.volumeMounts (dict "name" "policy" "mountPath" "/etc/lapse" "readOnly" true) | toJson }}
{{- end }}
