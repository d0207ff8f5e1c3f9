{{- if and .Values.podDisruptionBudget.enabled (or (include "fhircast-hub.autoscales" .) (gt (int .Values.replicaCount) 1)) }}
apiVersion: policy/v1
kind: PodDisruptionBudget
metadata:
  name: {{ include "fhircast-hub.name" . }}
  labels: {{- include "fhircast-hub.labels" . | nindent 4 }}
spec:
  maxUnavailable: {{ .Values.podDisruptionBudget.maxUnavailable }}
  selector:
    matchLabels: {{- include "fhircast-hub.selector" . | nindent 6 }}
{{- end }}
