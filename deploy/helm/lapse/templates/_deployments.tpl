{{/*
Each Deployment's own values by its name, with `pods`, the most that it can have, and `connections` for each of those.

Every pod gets one connection. The rest of the budget goes round in the order of $wants, for as long as it lasts. A hook
or a command gets one more, and KEDA another.
*/}}
{{- define "lapse.deployments" -}}
{{- $all := .Values.allInOne.enabled | ternary (dict "all" .Values.allInOne) .Values.workers | deepCopy }}
{{- $left := sub .Values.connections (.Values.keda.enabled | ternary 2 1) }}
{{- range $own := $all }}
  {{- $_ := set $own "isScaled" (and $.Values.keda.enabled (gt (int $own.maxReplicas) 0)) }}
  {{- $_ := set $own "pods" ($own.isScaled | ternary (max $own.replicas $own.maxReplicas) (int $own.replicas)) }}
  {{- $_ := set $own "connections" 1 }}
  {{- $left = sub $left $own.pods }}
{{- end }}
{{- if lt $left 0 }}
  {{- fail (printf "each pod needs a connection, so these replicas need `connections` to be at least %d" (sub .Values.connections $left)) }}
{{- end }}
{{- $wants := splitList " " "holds timers timers accounts workspaces timers accounts timers accounts" }}
{{- range until 100 }}
  {{- range $name := $.Values.allInOne.enabled | ternary (list "all") $wants }}
    {{- with get $all $name }}
      {{- if le .pods $left }}
        {{- $_ := set . "connections" (add1 .connections) }}
        {{- $left = sub $left .pods }}
      {{- end }}
    {{- end }}
  {{- end }}
  {{- $wants = without $wants "holds" }}
{{- end }}
{{- toJson $all }}
{{- end }}
