{{/* The templates that a chart includes. Each takes that chart's root context. */}}

{{/* For a pod's `initContainers`: the native sidecar, unless `native` is false. */}}
{{- define "fhircast-sidecar.initContainers" -}}
{{- if (include "fhircast-sidecar._values" . | fromJson).native -}}
{{ include "fhircast-sidecar._container" (dict "root" . "native" true) }}
{{- end -}}
{{- end -}}

{{/* For a pod's `containers`: the plain container, if `native` is false. */}}
{{- define "fhircast-sidecar.containers" -}}
{{- if not (include "fhircast-sidecar._values" . | fromJson).native -}}
{{ include "fhircast-sidecar._container" (dict "root" .) }}
{{- end -}}
{{- end -}}

{{/* For a pod's `volumes`: the Secrets, if there are any. */}}
{{- define "fhircast-sidecar.volumes" -}}
{{- with (include "fhircast-sidecar._plan" . | fromJson).sources -}}
- name: fhircast-files
  projected:
    defaultMode: 0444
    sources: {{- toYaml . | nindent 6 }}
{{- end -}}
{{- end -}}

{{/* For a Service's `ports`: the listeners that are exposed, but for the admin port. */}}
{{- define "fhircast-sidecar.servicePorts" -}}
{{- range (include "fhircast-sidecar._plan" . | fromJson).ports }}
{{- if ne .name "fhircast-admin" }}
- {name: {{ .name }}, port: {{ int .containerPort }}, targetPort: {{ int .containerPort }}}
{{- end }}
{{- end }}
{{- end -}}

{{/* Where the pod's other containers reach gRPC. */}}
{{- define "fhircast-sidecar.grpcAddress" -}}
127.0.0.1:{{ int (include "fhircast-sidecar._values" . | fromJson).grpc.port }}
{{- end -}}

{{/* Kept for charts that include it. Named hubs need no ConfigMap. */}}
{{- define "fhircast-sidecar.configMap" -}}
{{- end -}}
