{{/* Takes `root`, and optionally `native`, further `problems`, and `extra` members of the container. */}}
{{- define "fhircast-sidecar._container" -}}
{{- $values := include "fhircast-sidecar._values" .root | fromJson -}}
{{- $plan := include "fhircast-sidecar._plan" .root | fromJson -}}
{{- $problems := concat (include "fhircast-sidecar._problems" . | splitList "\n") (.problems | default list) | compact -}}
{{- if $problems -}}
{{- fail (printf "these values are unsafe or incomplete:\n  - %s" (join "\n  - " $problems)) -}}
{{- end -}}
- name: fhircast
  image: {{ list (printf "%s:%s" $values.image.repository $values.image.tag) $values.image.digest | compact | join "@" | quote }}
  imagePullPolicy: {{ $values.image.pullPolicy }}
  {{- if .native }}
  restartPolicy: Always
  {{- end }}
  args:
    {{- range $flag, $value := $plan.flags }}
    - {{ printf "--%s=%s" $flag $value | quote }}
    {{- end }}
  {{- /* In a variable, named hubs need no ConfigMap, and a change to them rolls the pods. */}}
  {{- $config := list (dict "name" "FHIRCAST_CONFIG_TEXT" "value" (replace "$" "$$" $plan.config)) }}
  {{- with concat $values.extraEnv (ternary list $config (empty $plan.config)) }}
  env: {{- toYaml . | nindent 4 }}
  {{- end }}
  ports: {{- toYaml $plan.ports | nindent 4 }}
  startupProbe:
    httpGet: {path: /livez, port: {{ int $values.admin.port }}}
    periodSeconds: 1
    failureThreshold: 60
  livenessProbe:
    httpGet: {path: /livez, port: {{ int $values.admin.port }}}
    timeoutSeconds: 5
  readinessProbe:
    httpGet: {path: /readyz, port: {{ int $values.admin.port }}}
    periodSeconds: 2
    timeoutSeconds: 2
  resources: {{- toYaml $values.resources | nindent 4 }}
  securityContext: {{- toYaml $values.securityContext | nindent 4 }}
  {{- $files := list (dict "name" "fhircast-files" "mountPath" "/etc/fhircast" "readOnly" true) }}
  {{- with concat (ternary list $files (empty $plan.sources)) $values.extraVolumeMounts }}
  volumeMounts: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- with .extra }}
  {{- toYaml . | nindent 2 }}
  {{- end }}
{{- end -}}
