apiVersion: apps/v1
kind: Deployment
metadata:
  name: {{ include "fhircast-sidecar.deploymentName" (list . .Release.Name) }}
spec:
  replicas: {{ .Values.replicaCount }}
  strategy:
    type: {{ include "fhircast-sidecar.strategy" . }}
  selector:
    matchLabels: {app: {{ quote .Release.Name }}}
  template:
    metadata:
      labels:
        app: {{ quote .Release.Name }}
        {{- include "fhircast-sidecar.podLabels" . | nindent 8 }}
    spec:
      securityContext: {{- .Values.podSecurityContext | default dict | toYaml | nindent 8 }}
      initContainers:
        {{- include "fhircast-sidecar.initContainers" . | nindent 8 }}
      containers:
        {{- include "fhircast-sidecar.containers" . | nindent 8 }}
        - name: service
          image: {{ quote .Values.image }}
          securityContext: {{- .Values.securityContext | default dict | toYaml | nindent 12 }}
          env:
            - name: FHIRCAST_ADDRESS
              value: {{ include "fhircast-sidecar.grpcAddress" . }}
      volumes:
        {{- include "fhircast-sidecar.volumes" . | nindent 8 }}
