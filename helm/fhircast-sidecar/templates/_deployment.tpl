{{/*
Templates that keep two hubs from serving one session apart. Each mode has a Deployment of its own: within one,
Kubernetes would scale the pods of the old mode up while those of the new one start.
*/}}

{{/* memory, nats or bridge. Takes the root context. */}}
{{- define "fhircast-sidecar.mode" -}}
{{- $values := include "fhircast-sidecar._values" . | fromJson -}}
{{ if $values.upstream.url }}bridge{{ else if $values.nats.urls }}nats{{ else }}memory{{ end }}
{{- end -}}

{{/* For a Deployment's `strategy.type`. Takes the root context. */}}
{{- define "fhircast-sidecar.strategy" -}}
{{ if eq (include "fhircast-sidecar.mode" .) "memory" }}Recreate{{ else }}RollingUpdate{{ end }}
{{- end -}}

{{/* For a pod's labels. Takes the root context. */}}
{{- define "fhircast-sidecar.podLabels" -}}
fhircast-mode: {{ include "fhircast-sidecar.mode" . }}
{{- end -}}

{{/*
A Deployment's name. Takes a list of the root context and the usual name, which goes to a hub in memory. Other modes
add theirs to it. A Deployment that is there in this mode keeps its name, so that its pods are replaced one by one.
*/}}
{{- define "fhircast-sidecar.deploymentName" -}}
{{- $root := first . }}{{ $usual := last . }}{{ $mode := include "fhircast-sidecar.mode" $root -}}
{{- $withMode := printf "%s-%s" $usual $mode -}}
{{- $there := include "fhircast-sidecar._modeOf" . -}}
{{- if lookup "apps/v1" "Deployment" $root.Release.Namespace $withMode -}}
{{ $withMode }}
{{- else -}}
{{ ternary $usual $withMode (eq ($there | default "memory") $mode) }}
{{- end -}}
{{- end -}}

{{/* For a Service's `selector`, so that it never has pods of two modes. Takes the same list. */}}
{{- define "fhircast-sidecar.serviceSelector" -}}
{{- $isRolling := ne (include "fhircast-sidecar.mode" (first .)) "memory" -}}
{{- /* Pods under the usual name may be from before there was a label, and must serve until they are replaced. */ -}}
{{- if not (and $isRolling (eq (include "fhircast-sidecar.deploymentName" .) (last .))) -}}
{{ include "fhircast-sidecar.podLabels" (first .) }}
{{- end -}}
{{- end -}}

{{/* The mode of the Deployment that has the usual name: empty if there is none, and `other` if it is unfit for any. */}}
{{- define "fhircast-sidecar._modeOf" -}}
{{- with lookup "apps/v1" "Deployment" (first .).Release.Namespace (last .) -}}
{{- $pod := toJson .spec.template.spec -}}
{{- if contains "\"--upstream=" $pod }}bridge
{{- else if contains "\"--nats-url=" $pod }}nats
{{- else if eq .spec.strategy.type "Recreate" }}memory
{{- else }}other
{{- end -}}
{{- end -}}
{{- end -}}
