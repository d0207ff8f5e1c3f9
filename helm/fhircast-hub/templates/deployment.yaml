{{- $_ := set .Subcharts.fhircast.Values.http "publicUrl" (include "fhircast-hub.publicUrl" .) }}
{{- $container := dict "root" . "problems" (include "fhircast-hub.problems" . | splitList "\n") }}
{{- if semverCompare ">=1.30-0" .Capabilities.KubeVersion.Version }}
{{- /* Requests keep coming for a moment after a pod has left its Service. */}}
{{- $_ := set $container "extra" (dict "lifecycle" (dict "preStop" (dict "sleep" (dict "seconds" 5)))) }}
{{- end }}
apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "fhircast-hub.name" . }}
  labels: {{- include "fhircast-hub.labels" . | nindent 4 }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    type: {{ include "fhircast-sidecar.strategy" . }}
  selector:
    matchLabels: {{- include "fhircast-hub.selector" . | nindent 6 }}
  template:
    metadata:
      labels: {{- merge (include "fhircast-hub.labels" . | fromYaml) .Values.podLabels | toYaml | nindent 8 }}
      annotations: {{- toYaml .Values.podAnnotations | nindent 8 }}
    spec:
      automountServiceAccountToken: false
      enableServiceLinks: false
      containers: {{- include "fhircast-sidecar._container" $container | nindent 8 }}
      volumes: {{- include "fhircast-sidecar.volumes" . | default "[]" | nindent 8 }}
      topologySpreadConstraints:
        - maxSkew: 1
          topologyKey: kubernetes.io/hostname
          whenUnsatisfiable: ScheduleAnyway
          labelSelector:
            matchLabels: {{- include "fhircast-hub.selector" . | nindent 14 }}
      {{- pick .Values "imagePullSecrets" "nodeSelector" "tolerations" "affinity" | toYaml | nindent 6 }}
