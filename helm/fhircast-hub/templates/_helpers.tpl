{{/* Short enough for a Service's name with "-admin" after it. */}}
{{- define "fhircast-hub.name" -}}
{{- $usual := ternary .Release.Name (print .Release.Name "-fhircast-hub") (contains "fhircast" .Release.Name) -}}
{{ .Values.fullnameOverride | default $usual | trunc 57 | trimSuffix "-" }}
{{- end -}}

{{- define "fhircast-hub.selector" -}}
app.kubernetes.io/name: {{ .Chart.Name }}
app.kubernetes.io/instance: {{ quote .Release.Name }}
{{- end -}}

{{- define "fhircast-hub.labels" -}}
{{- $ours := dict "app.kubernetes.io/version" .Chart.AppVersion "app.kubernetes.io/managed-by" .Release.Service -}}
{{ merge (include "fhircast-hub.selector" . | fromYaml) (.Values.commonLabels | default dict) $ours | toYaml }}
{{- end -}}

{{- define "fhircast-hub.deploymentName" -}}
{{ include "fhircast-sidecar.deploymentName" (list . (include "fhircast-hub.name" .)) }}
{{- end -}}

{{/* Not empty if a HorizontalPodAutoscaler sets the number of pods. */}}
{{- define "fhircast-hub.autoscales" -}}
{{ if (.Values.autoscaling).enabled }}true{{ end }}
{{- end -}}

{{/* What the hub's pods and the test's pod have in common. */}}
{{- define "fhircast-hub.placement" -}}
{{- $pod := pick .Values "imagePullSecrets" "nodeSelector" "tolerations" -}}
{{- range $member, $value := dict "serviceAccountName" .Values.serviceAccountName "priorityClassName" .Values.priorityClassName "securityContext" .Values.podSecurityContext -}}
{{- if $value }}{{ $_ := set $pod $member $value }}{{ end -}}
{{- end -}}
{{ toYaml $pod }}
{{- end -}}

{{/* Not empty if the FHIRcast listener can be reached from outside its pod. */}}
{{- define "fhircast-hub.servesHttp" -}}
{{ if and .Values.fhircast.http.expose (not .Values.fhircast.upstream.url) }}true{{ end }}
{{- end -}}

{{- define "fhircast-hub.serviceUrl" -}}
{{- with .Values.fhircast.http -}}
{{ ternary "http" "https" (empty .tlsSecret) }}://{{ include "fhircast-hub.name" $ }}.{{ $.Release.Namespace }}.svc:{{ int .port }}{{ trimSuffix "/" .basePath }}
{{- end -}}
{{- end -}}

{{/* hub.url outside the cluster, if it has one. */}}
{{- define "fhircast-hub.publicUrl" -}}
{{- if .Values.fhircast.http.publicUrl -}}
{{ .Values.fhircast.http.publicUrl }}
{{- else if .Values.ingress.enabled -}}
{{ ternary "http" "https" (empty .Values.ingress.tlsSecret) }}://{{ .Values.ingress.host }}{{ trimSuffix "/" .Values.fhircast.http.basePath }}
{{- end -}}
{{- end -}}

{{- define "fhircast-hub.problems" -}}
{{- if and .Values.ingress.enabled (not .Values.ingress.host) }}
ingress.host is required
{{- end }}
{{- if and .Values.ingress.enabled (not (include "fhircast-hub.servesHttp" .)) }}
an ingress needs fhircast.http.expose, and no fhircast.upstream.url
{{- end }}
{{- end -}}
