{{- $_ := set .Subcharts.fhircast.Values.http "publicUrl" (include "fhircast-hub.publicUrl" .) }}
{{- with .Values.fhircast.http.allowedHosts }}
{{- /* Clients in the cluster, and `helm test`, use the Service's name. */}}
{{- $ours := list (printf "%s.%s.svc" (include "fhircast-hub.name" $) $.Release.Namespace) $.Values.ingress.host }}
{{- $_ := set $.Subcharts.fhircast.Values.http "allowedHosts" (concat . $ours | compact | uniq) }}
{{- end }}
{{- $container := dict "root" . "problems" (include "fhircast-hub.problems" . | splitList "\n") }}
{{- if semverCompare ">=1.30-0" .Capabilities.KubeVersion.Version }}
{{- /* Requests keep coming for a moment after a pod has left its Service. */}}
{{- $_ := set $container "extra" (dict "lifecycle" (dict "preStop" (dict "sleep" (dict "seconds" 5)))) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "fhircast-hub.deploymentName" . }}
  labels: {{- include "fhircast-hub.labels" . | nindent 4 }}
spec:
  {{- if not (include "fhircast-hub.autoscales" .) }}
  replicas: {{ .Values.replicaCount }}
  {{- end }}
  strategy:
    type: {{ include "fhircast-sidecar.strategy" . }}
  selector:
    matchLabels: {{- include "fhircast-hub.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "fhircast-sidecar.podLabels" . | fromYaml) (include "fhircast-hub.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers: {{- include "fhircast-sidecar._container" $container | nindent 8 }}
      {{- $volumes := include "fhircast-sidecar.volumes" . | default "[]" | fromYamlArray }}
      volumes: {{- concat $volumes (.Values.extraVolumes | default list) | default list | toYaml | nindent 8 }}
      topologySpreadConstraints:
        {{- $ours := dict "labelSelector" (dict "matchLabels" (include "fhircast-hub.selector" . | fromYaml)) }}
        {{- $usual := dict "maxSkew" 1 "topologyKey" "kubernetes.io/hostname" "whenUnsatisfiable" "ScheduleAnyway" }}
        {{- range .Values.topologySpreadConstraints | default (list $usual) }}
        - {{ ternary . (merge (deepCopy .) $ours) (hasKey . "labelSelector") | toJson }}
        {{- end }}
      affinity: {{- toYaml .Values.affinity | nindent 8 }}
      {{- include "fhircast-hub.placement" . | nindent 6 }}
